// Values under the pointer, a finger or the arrow keys. The listeners sit on the document, so they
// also serve drawings that arrive later. Text is only ever set as text.
(() => {
  const element = (tag, className, ...children) => {
    const node = Object.assign(document.createElement(tag), { className });
    node.append(...children);
    return node;
  };
  const tip = document.body.appendChild(element("div", "tip"));
  tip.setAttribute("role", "status");
  let slot = 0;

  function hide() {
    tip.hidden = true;
    for (const cursor of document.querySelectorAll(".cursor[width]")) cursor.removeAttribute("width");
  }

  function show(x, y, title, lines) {
    tip.replaceChildren(element("b", "", title), ...lines);
    tip.hidden = false;
    const { width, height } = tip.getBoundingClientRect();
    const left = x + 16 + width < document.documentElement.clientWidth ? x + 16 : x - 16 - width;
    tip.style.left = `${Math.max(4, left)}px`;
    tip.style.top = `${Math.max(4, y - 12 - height < 0 ? y + 16 : y - 12 - height)}px`;
  }

  function read(plot, choose, y) {
    const { unit, slots, rows } = JSON.parse(plot.dataset.readings);
    slot = Math.max(0, Math.min(slots.length - 1, choose(slots.length)));
    const cursor = plot.querySelector(".cursor");
    cursor.setAttribute("x", `${(100 * slot) / slots.length}%`);
    cursor.setAttribute("width", `${100 / slots.length}%`);
    const lines = rows.flatMap(({ label, colour, values, notes }) => [
      element("p", "", element("i", `key ${colour}`), label, element("span", "", `${values[slot]} ${unit}`)),
      ...(notes.length ? [element("p", "faint", notes[slot])] : []),
    ]);
    const box = plot.getBoundingClientRect();
    show(box.left + (box.width * (slot + 0.5)) / slots.length, y, slots[slot], lines);
  }

  function point({ target, clientX, clientY }) {
    hide();
    const part = target.closest("[data-readings], [data-tip]");
    if (part?.dataset.readings) {
      const box = part.getBoundingClientRect();
      read(part, (count) => Math.floor((count * (clientX - box.left)) / box.width), clientY);
    } else if (part) {
      const [title, ...lines] = part.dataset.tip.split("\n");
      show(clientX, clientY, title, lines.map((line) => element("p", "", line)));
    }
  }

  hide();
  document.addEventListener("pointermove", point);
  document.addEventListener("pointerdown", point);
  document.addEventListener("scroll", hide, true);
  document.addEventListener("keydown", ({ key, target }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    const fresh = tip.hidden;
    hide();
    if (step && target.dataset.readings) {
      read(target, () => (fresh ? 0 : slot + step), target.getBoundingClientRect().top + 60);
    }
  });
})();
