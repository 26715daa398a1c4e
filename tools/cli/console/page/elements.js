const SVG = "http://www.w3.org/2000/svg";

/** Makes an element. Strings among its children become text nodes, so nothing that users wrote is markup. */
export function html(tag, properties, ...children) {
  const element = Object.assign(
    document.createElement(tag),
    typeof properties === "string" ? { className: properties } : properties,
  );
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat());
  return element;
}

/** Replaces only the children that changed, so that tooltips and selections outlast a refresh. */
export function fill(id, children) {
  const parent = document.getElementById(id);
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

export function formatAmount(value, unit) {
  const power = Math.min(4, Math.max(0, Math.floor(Math.log10(Math.abs(value) * 1.0005) / 3)));
  return `${Number((value / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T"][power]}${unit}`;
}

export function formatTime(timeMs) {
  return new Date(timeMs).toLocaleTimeString([], { hourCycle: "h23" });
}
