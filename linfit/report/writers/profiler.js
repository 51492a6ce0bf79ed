// The live profiler. linfit/diagnostics/profiler/live.py makes the data, and explains the algebra.
// Users' text reaches the page only through textContent.
(() => {
  "use strict";
  const HEIGHT = 190, INSET = 8, AXIS = 56, GAP = 8, MOST_NAMED = 8;
  const numbers = (text) => new Float64Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const sum = (items, term) => items.reduce((total, item, i) => total + term(item, i), 0);
  const shown = (x, digits) => (Number.isFinite(x) ? String(+x.toPrecision(digits)) : x > 0 ? "∞" : x < 0 ? "-∞" : ".");

  // The series 1/2 + φ(x) (x + x³/3 + x⁵/15 + …), and in the tails Laplace's continued fraction.
  function normal(x) {
    const density = Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI), far = Math.abs(x) > 3;
    let tail = Math.abs(x), series = 1;
    for (let k = 60; k > 0; k--) {
      tail = Math.abs(x) + k / tail;
      series = 1 + (series * x * x) / (2 * k + 1);
    }
    return !far ? 0.5 + density * x * series : x < 0 ? density / tail : 1 - density / tail;
  }

  const UNDO = {
    shift: (x, c) => x - c,
    scale: (x, c) => x / c,
    power: (x, c) => Math.max(x, 0) ** (1 / c),
    inverse: (x) => 1 / x,
    log: Math.exp,
    log1p: Math.expm1,
    logit: (x) => 1 / (1 + Math.exp(-x)),
    probit: normal,
    cloglog: (x) => -Math.expm1(-Math.exp(x)),
    arcsin: (x) => Math.sin(Math.min(Math.max(x, -Math.PI / 2), Math.PI / 2)),
  };

  // A function from the positions of the controls to [estimate, lower, upper].
  function predictor(model) {
    const sizes = model.controls.map((control) => (control.levels || control.values).length);
    const tables = model.covariates.map((covariate) => numbers(covariate.table));
    const groups = model.groups.map((g) => ({ ...g, whitening: numbers(g.whitening), linear: numbers(g.linear) }));
    const quadratics = model.quadratics.map(numbers);
    const count = model.predictors, logit = (p) => Math.log(p / (1 - p));

    function critical(base, slopes) {
      if (base === undefined) return numbers(model.critical)[0];
      const { series, from, least } = model.critical;
      const df = Math.max(2 / sum(slopes, (slope) => (slope / base) ** 2), least), angle = Math.acos((2 * from) / df - 1);
      return Math.exp(sum(series, (coefficient, k) => coefficient * Math.cos(k * angle)));
    }

    // What the limits are made on: a linear predictor, or the logit of the probability of a level of the response.
    const combine = {
      one: (etas) => etas[0],
      each: (etas, level) => etas[level],
      ordinal(etas, level) {
        const below = [0, ...etas.map((eta) => UNDO[model.cumulative](eta)), 1];
        return logit(below[level + 1] - below[level]);
      },
      multinomial(etas, level) {
        const own = model.own.map((j) => etas[j] ?? 0);
        return -Math.log(sum(own, (eta, other) => (other === level ? 0 : Math.exp(eta - own[level]))));
      },
    }[model.kind];

    return (at) => {
      const codes = model.factors.map((factor) => factor.codes[at[factor.control]]);
      if (codes.includes(-1)) return [NaN, NaN, NaN];
      const cell = (factors) => factors.reduce((n, f) => n * model.factors[f].size + codes[f], 0);
      const rows = model.covariates.map((c) => c.width * c.controls.reduce((n, i) => n * sizes[i] + at[i], 0));
      const z = groups.map(({ columns, whitening }) => {
        const raw = columns.map((parts) => parts.reduce((product, [c, i]) => product * tables[c][rows[c] + i], 1));
        return raw.map((_, j) => sum(raw, (value, i) => value * whitening[j * raw.length + i]));
      });
      const linear = (form) => (group, g) =>
        sum(z[g], (value, i) => value * group.linear[(count + 1) * (cell(group.factors) * z[g].length + i) + form]);
      const [leak, ...etas] = Array.from({ length: count + 1 }, (_, form) => sum(groups, linear(form)));
      if (!(Math.abs(leak) < 1)) return [NaN, NaN, NaN];
      const moved = (j, step) => combine(etas.map((eta, k) => (k === j ? eta + step : eta)), at.at(-1));
      const eta = moved(0, 0);
      const gradient = etas.map((_, j) => (model.kind === "one" ? 1 : (moved(j, 1e-4) - moved(j, -1e-4)) / 2e-4));
      const weights = gradient.flatMap((a, j) => gradient.slice(j).map((b, k) => (k ? 2 : 1) * a * b));
      const forms = quadratics.map(() => 0);
      let start = 0;
      for (const weight of weights) {
        for (const [g, h, factors] of model.pairs) {
          const size = z[g].length * z[h].length;
          let entry = start + size * cell(factors);
          for (const left of z[g]) {
            for (const right of z[h]) {
              for (let k = 0; k < forms.length; k++) forms[k] += weight * left * right * quadratics[k][entry];
              entry++;
            }
          }
          start += size * factors.reduce((n, f) => n * model.factors[f].size, 1);
        }
      }
      const margin = critical(forms[1], forms.slice(2)) * Math.sqrt(Math.max(forms[0], 0));
      let [mean, lower, upper] = [eta, eta - margin, eta + margin];
      for (const [name, constant] of model.link) {
        // An interval that reaches the pole leaves the mean unbounded on that side.
        if (name === "inverse" && mean > 0 && lower <= 0) lower = 0;
        if (name === "inverse" && mean < 0 && upper >= 0) upper = -0;
        [mean, lower, upper] = [mean, lower, upper].map((x) => UNDO[name](x, constant));
        [lower, upper] = [Math.min(lower, upper), Math.max(lower, upper)];
      }
      return [mean, lower, upper];
    };
  }

  function add(parent, tag, attributes = {}, text = "") {
    const drawn = ["svg", "path", "text"].includes(tag);
    const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return parent.appendChild(node);
  }

  function ticks(low, high, most) {
    if (!(low < high)) return [low];
    const unit = 10 ** Math.floor(Math.log10((high - low) / most));
    const step = unit * [1, 2, 5, 10].find((k) => (high - low) / (k * unit) <= most), first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(14));
  }

  const nearest = (values, x) => values.reduce((a, v, i) => (Math.abs(v - x) < Math.abs(values[a] - x) ? i : a), 0);

  function widthOf({ levels }) {
    if (!levels || levels.length > MOST_NAMED) return levels ? 360 : 200;
    const room = Math.min(8 * Math.max(...levels.map((level) => level.length)) + 8, 90);
    return Math.max(room * levels.length, 160);
  }

  // One variable's panel and controls. Returns the function that redraws them.
  function panel(row, { name, levels, values }, width, move) {
    const place = (v) => INSET + ((width - 2 * INSET) * (v - values[0])) / (values.at(-1) - values[0] || 1);
    const xs = levels ? levels.map((_, i) => (width * (i + 0.5)) / levels.length) : values.map(place);
    const box = add(row, "div", { class: "trace", style: `width:${width}px` });
    const svg = add(box, "svg", { width, height: HEIGHT, "aria-hidden": true });
    const [grid, band, line, dots, cross] = ["grid", levels ? "bars" : "band", "line", "dots", "cross"].map((kind) =>
      add(svg, "path", { class: kind }),
    );
    dots.style.strokeWidth = levels ? (levels.length > 30 ? 3 : 7) : 0;
    const marks = add(box, "div", { class: "ticks" });
    if (levels?.length <= MOST_NAMED) levels.forEach((level) => add(marks, "span", {}, level));
    if (values) {
      const long = ticks(values[0], values.at(-1), 5).some((v) => String(v).length > 5);
      for (const v of ticks(values[0], values.at(-1), long ? 2.5 : 5)) add(marks, "span", { style: `left:${place(v)}px` }, v);
    }
    // Enough digits to place a value within a millionth of its range.
    const remoteness = values ? Math.abs(values[0]) / (values.at(-1) - values[0]) || 0 : 0;
    const digits = Math.min(7 + Math.floor(Math.log10(1 + remoteness)), 15);
    const slider = values && add(box, "input", { type: "range", min: 0, max: xs.length - 1, "aria-label": name });
    const field = add(add(box, "label", {}, name), ...(levels ? ["select"] : ["input", { type: "text" }]));
    levels?.forEach((level, i) => add(field, "option", { value: i }, level));
    slider?.addEventListener("input", () => move(+slider.value));
    field.addEventListener("change", () => {
      const typed = parseFloat(field.value.replace(",", "."));
      move(levels ? typed : Number.isNaN(typed) ? +slider.value : nearest(values, typed));
    });
    box.addEventListener("keydown", (event) => event.stopPropagation()); // a notebook would take the arrow keys
    const drag = (event) => move(nearest(xs, event.clientX - svg.getBoundingClientRect().left));
    svg.addEventListener("pointerdown", (event) => {
      svg.setPointerCapture(event.pointerId);
      drag(event);
    });
    svg.addEventListener("pointermove", (event) => svg.hasPointerCapture(event.pointerId) && drag(event));
    svg.addEventListener("pointerup", () => (slider || field).focus({ preventScroll: true }));

    return (trace, position, y, levelLines) => {
      const point = (i, part) => `${xs[i].toFixed(2)},${y(trace[i][part]).toFixed(3)}`;
      // The stretches of positions that have a value, so that what is not estimable leaves a gap.
      const runs = (part) =>
        trace.reduce((found, own, i) => {
          if (Number.isNaN(own[part])) return found;
          found.at(-1)?.at(-1) === i - 1 ? found.at(-1).push(i) : found.push([i]);
          return found;
        }, []);
      const path = (node, pieces) => node.setAttribute("d", pieces.map((piece) => `M${piece}`).join(""));
      const outline = (run) => [...run.map((i) => point(i, 1)), ...run.map((i) => point(i, 2)).reverse()].join(" ");
      path(grid, levelLines.map((v) => `0,${y(v)}H${width}`));
      path(band, (levels ? runs(1).flat().map((i) => [i]) : runs(1)).map(outline));
      path(line, levels?.length > 30 ? [] : runs(0).map((run) => run.map((i) => point(i, 0)).join(" ")));
      path(dots, levels ? runs(0).flat().map((i) => `${point(i, 0)}h0`) : []);
      const held = trace[position][0];
      path(cross, [`${xs[position]},0V${HEIGHT}`, ...(Number.isNaN(held) ? [] : [`0,${y(held)}H${width}`])]);
      field.value = levels ? position : shown(values[position], digits);
      if (slider) slider.value = position;
      slider?.setAttribute("aria-valuetext", field.value);
    };
  }

  function start(root) {
    const model = JSON.parse(root.dataset.model), predict = predictor(model);
    const at = model.controls.map((control) => control.start);
    const choices = model.controls.map((control) => control.levels || control.values);
    root.replaceChildren();
    root.dataset.ready = "";
    root.dataset.lmSuppressShortcuts = "true"; // JupyterLab leaves the keys to the controls
    const readout = add(root, "output", { "aria-live": "polite" }), axes = [];
    let row, room = 0, low = Infinity, high = -Infinity, bottom = Infinity, top = -Infinity;
    const widen = (x) => Number.isFinite(x) && ([low, high] = [Math.min(low, x), Math.max(high, x)]);
    const panels = model.controls.map((control, number) => {
      const width = widthOf(control);
      if (width > room) {
        room = (root.clientWidth || 900) - AXIS - GAP;
        row = add(root, "div", { class: "traces" });
        axes.push(add(row, "svg", { width: AXIS, height: HEIGHT, "aria-hidden": true }));
      }
      room -= width + GAP;
      return panel(row, control, width, (position) => {
        at[number] = position;
        draw();
      });
    });

    function draw() {
      const traces = choices.map((own, number) => own.map((_, i) => predict(at.map((p, n) => (n === number ? i : p)))));
      // The axis only grows, so that a move shows as a move. A band that is far wider than the traces runs off it.
      traces.flat().forEach(([mean]) => widen(mean));
      const reach = 2 * (high - low || Math.abs(high) || 1);
      const ends = traces.flat().flatMap((own) => own.slice(1)).filter((x) => x > low - reach && x < high + reach);
      for (const x of [low, high, ...ends].filter(Number.isFinite)) [bottom, top] = [Math.min(bottom, x), Math.max(top, x)];
      const share = (v) => (top > bottom ? Math.min(Math.max((v - bottom) / (top - bottom), -1), 2) : 0.5);
      const y = (v) => HEIGHT - INSET - (HEIGHT - 2 * INSET) * share(v);
      const levelLines = Number.isFinite(bottom) ? ticks(bottom, top, 6) : [];
      for (const axis of axes) {
        axis.replaceChildren();
        for (const v of levelLines) add(axis, "text", { x: AXIS, y: y(v) }, v);
      }
      panels.forEach((redraw, number) => redraw(traces[number], at[number], y, levelLines));
      const [mean, lower, upper] = predict(at);
      readout.textContent = `${model.quantity} = `;
      add(readout, "b", {}, Number.isNaN(mean) ? "not estimable" : shown(mean, 6));
      if (!Number.isNaN(lower)) add(readout, "span", {}, `, ${model.interval} (${shown(lower, 6)}, ${shown(upper, 6)})`);
    }

    // Settings spread over all the controls give the axis about the range that it will need.
    for (let k = 1; k <= 200; k++) {
      widen(predict(choices.map((own, n) => Math.floor(((k * Math.sqrt(n + 1.618)) % 1) * own.length)))[0]);
    }
    draw();
  }

  document.querySelectorAll(".linfit .profiler:not([data-ready])").forEach(start);
})();
