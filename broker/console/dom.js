// Builds and updates the page. Every string becomes a text node or an attribute's value; nothing is parsed as HTML.

/** @typedef {Node | string | number | null | undefined | false | Children} Child */
/** @typedef {Child[]} Children */
/** @typedef {Record<string, string | number | false | null | undefined>} Attributes */

/**
 * Spells out the characters that are invisible or would reorder the text around them.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (found) => `\\u{${found.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {Element} element
 * @param {Attributes} attributes
 * @param {Child} child
 */
function fill(element, attributes, child) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value || value === 0) element.setAttribute(name, visible(String(value)));
  }
  if (Array.isArray(child)) child.forEach((each) => fill(element, {}, each));
  else if (child instanceof Node) element.append(child);
  else if (child || child === 0) element.append(visible(String(child)));
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Children) => Element} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {typeof html} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Makes `shown` like `wanted` with few changes, so that focus, selection and scrolling outlast a refresh.
 * @param {Element} shown
 * @param {Element} wanted
 */
export function update(shown, wanted) {
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  const [before, after] = [[...shown.childNodes], [...wanted.childNodes]];
  before.slice(after.length).forEach((node) => node.remove());
  after.forEach((node, at) => {
    const old = before.at(at);
    if (!old) shown.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element && node instanceof Element) update(old, node);
    else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
}
