// Building elements. Text only ever enters the page as text nodes.

/** @typedef {Node | string | number | false | null | undefined} Child */

const HIDDEN = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/**
 * Spells out the characters that would hide or reorder text.
 * @param {string} text
 */
function visible(text) {
  return text.replace(HIDDEN, (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Record<string, string>} attributes a string is the class
 * @param {...(Child | Child[])} children falsy ones are left out
 */
export function el(tag, attributes, ...children) {
  const element = document.createElement(tag);
  const named = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(named)) {
    if (value) element.setAttribute(name, value);
  }
  for (const child of children.flat()) {
    if (child) element.append(child instanceof Node ? child : visible(String(child)));
  }
  return element;
}

/**
 * @param {string} label
 * @param {() => void} action
 * @param {string} [title]
 */
export function button(label, action, title = "") {
  const element = el("button", { type: "button", title }, label);
  element.addEventListener("click", action);
  return element;
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * A command line with a button that copies it.
 * @param {string} label
 * @param {string} line
 */
export function command(label, line) {
  const copy = el("button", { type: "button", class: "copy" }, "Copy");
  return el("div", "command", el("span", "label", label), el("code", "", line), copy);
}

/** @param {number} value */
export function hex(value) {
  return `0x${value.toString(16)}`;
}

const NUMBERS = new Intl.NumberFormat("en-US");

/**
 * @param {number} value
 * @param {string} noun
 */
export function count(value, noun) {
  const word = value === 1 ? noun : `${noun.replace(/y$/, "ie")}s`;
  return `${NUMBERS.format(value)} ${word}`;
}

/**
 * Whether a key is meant for the page, and not for a field or the browser.
 * @param {KeyboardEvent} event
 */
export function isShortcut(event) {
  const inField = event.target instanceof Element && event.target.matches("input, select");
  return !(inField || event.ctrlKey || event.altKey || event.metaKey);
}
