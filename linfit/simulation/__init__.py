"""Power, allocation and random responses, from a design or a fit."""
