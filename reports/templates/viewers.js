// A figure is a stack of equal rows. These controls show one row at a time, in one place.
function make(tag, properties, parent) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

for (const figure of document.querySelectorAll("figure.slices, figure.flips")) {
  const image = figure.querySelector("img"), rows = JSON.parse(figure.dataset.rows);
  const frame = make("div", {className: "frame"}, figure), controls = make("div", {className: "controls"}, figure);
  figure.prepend(frame, controls);
  frame.append(image);
  const fit = () => frame.style.aspectRatio = image.naturalWidth * rows.length / image.naturalHeight;
  image.complete ? fit() : image.addEventListener("load", fit);
  const show = row => {
    figure.dataset.shown = row;
    image.style.transform = `translateY(${-100 * row / rows.length}%)`;
  };

  if (figure.classList.contains("slices")) {
    const slider = make("input", {type: "range", max: rows.length - 1, value: Math.round(rows.length * 0.55)}, controls);
    const label = make("output", {}, controls);
    const follow = () => { show(+slider.value); label.value = rows[slider.value]; };
    slider.setAttribute("aria-label", "Slice");
    slider.addEventListener("input", follow);
    frame.addEventListener("click", () => slider.focus({preventScroll: true}));
    frame.addEventListener("wheel", event => {
      // Until the viewer is chosen, the wheel scrolls the page.
      if (document.activeElement !== slider) return;
      event.preventDefault();
      slider.value = +slider.value - Math.sign(event.deltaY);
      follow();
    });
    follow();
  } else {
    const buttons = rows.map(name => make("button", {textContent: name}, controls));
    const choose = row => {
      show(row);
      buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === row));
    };
    const after = Math.max(rows.indexOf("After"), 1);
    buttons.forEach((button, row) => button.addEventListener("click", () => choose(row)));
    frame.addEventListener("click", () => choose(figure.dataset.shown == 0 ? after : 0));
    choose(after);
  }
}
