"""Whether one model is a special case of another, decided from their matrices."""
