// Builds the page's elements. Strings become text nodes, so a name is never read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, { style, ...properties } = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...children.filter(Boolean));
  return made;
}

export const swatch = (colour) => element("span", { className: "swatch", style: { background: colour } });

export const counted = (count, one, many = `${one}s`) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

/** Shows the text in the element, or hides the element. */
export function say(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}

/** A bar for each of [{name, colour, value}], with values from 0 to 1. */
export function bars(keys) {
  const rows = keys.flatMap(({ name, colour, value }) => [
    swatch(colour),
    element("span", { className: "clipped", title: name }, name),
    element("span", { className: "bar" }, element("i", { style: { width: `${100 * value}%`, background: colour } })),
    element("span", { className: "figure" }, value.toFixed(2)),
  ]);
  return element("div", { className: "bars" }, ...rows);
}

/** A picture that gives way to a few words if it cannot be had. */
export function picture(src, instead) {
  const image = element("img", { loading: "lazy", alt: "", draggable: false, src });
  image.onerror = () => image.replaceWith(element("span", { className: "missing" }, instead));
  return image;
}
