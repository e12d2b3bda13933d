// A figure holds equal pictures one below the other. These controls show one at a time.
function make(tag, properties, parent) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// The wheel's travel, in pixels, that moves by one slice: a mouse's notch.
const NOTCH = 100;

function sliceViewer(figure, image, rows, frame, controls) {
  const columns = +figure.dataset.columns, panels = +figure.dataset.panels;
  const height = Math.ceil(rows.length / columns);
  const canvas = make("canvas", {role: "img", ariaLabel: image.alt}, frame);
  const slider = make("input", {type: "range", max: rows.length - 1, value: Math.round(rows.length * 0.55), ariaLabel: "Slice"}, controls);
  const label = make("output", {}, controls);
  const view = make("button", {textContent: "Radiological view", ariaPressed: false}, controls);
  const marks = make("div", {className: "marks"}, frame);
  const sides = Array.from({length: 2 * panels}, () => make("span", {}, marks));

  const draw = () => {
    const slice = figure.dataset.shown = +slider.value, mirrored = view.ariaPressed === "true";
    const width = canvas.width = image.naturalWidth / columns, part = width / panels;
    const tall = canvas.height = image.naturalHeight / height, context = canvas.getContext("2d");
    const left = width * Math.floor(slice / height), top = tall * (slice % height);
    for (let panel = 0; panel < panels; panel++) {
      context.setTransform(mirrored ? -1 : 1, 0, 0, 1, part * (panel + mirrored), 0);
      context.drawImage(image, left + part * panel, top, part, tall, 0, 0, part, tall);
    }
    sides.forEach((side, index) => side.textContent = "LR"[(index + mirrored) % 2]);
    label.value = rows[slice];
  };
  image.complete ? draw() : image.addEventListener("load", draw);
  slider.addEventListener("input", draw);
  view.addEventListener("click", () => { view.ariaPressed = view.ariaPressed !== "true"; draw(); });

  // The wheel scrolls the page until the picture is clicked, after the pointer leaves it, and at either end.
  let chosen = false, travel = 0;
  frame.addEventListener("click", () => { chosen = true; slider.focus({preventScroll: true}); });
  frame.addEventListener("pointerleave", () => chosen = false);
  frame.addEventListener("wheel", event => {
    if (!chosen || event.ctrlKey || slider.value == (event.deltaY > 0 ? 0 : slider.max)) return;
    event.preventDefault();
    travel += Math.max(-NOTCH, Math.min(NOTCH, event.deltaMode ? NOTCH * event.deltaY : event.deltaY));
    const steps = Math.trunc(travel / NOTCH);
    travel -= NOTCH * steps;
    slider.value -= steps;
    draw();
  });
}

function flipViewer(figure, image, rows, frame, controls) {
  frame.append(image);
  const fit = () => frame.style.aspectRatio = image.naturalWidth * rows.length / image.naturalHeight;
  image.complete ? fit() : image.addEventListener("load", fit);
  const buttons = rows.map(name => make("button", {textContent: name}, controls));
  const choose = row => {
    figure.dataset.shown = row;
    image.style.transform = `translateY(${-100 * row / rows.length}%)`;
    buttons.forEach((button, index) => button.ariaPressed = index === row);
  };
  const after = Math.max(rows.indexOf("After"), 1);
  buttons.forEach((button, row) => button.addEventListener("click", () => choose(row)));
  frame.addEventListener("click", () => choose(figure.dataset.shown == 0 ? after : 0));
  choose(after);
}

for (const figure of document.querySelectorAll("figure.slices, figure.flips")) {
  const frame = make("div", {className: "frame"}, figure), controls = make("div", {className: "controls"}, figure);
  figure.prepend(frame, controls);
  const viewer = figure.classList.contains("slices") ? sliceViewer : flipViewer;
  viewer(figure, figure.querySelector("img"), JSON.parse(figure.dataset.rows), frame, controls);
}
