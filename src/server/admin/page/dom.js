// Building the page. All that comes from the server is inserted as text, never as markup.

/** @param {string} id */
export function find(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {(string | Node)[]} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * Leaves alone what is the same already, so that a screen reader is quiet. A button that had the
 * focus keeps it.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function update(parent, children) {
  const old = parent.childNodes;
  if (old.length === children.length && children.every((child, at) => child.isEqualNode(old[at]))) return;
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  parent.replaceChildren(...children);
  const same = [...parent.querySelectorAll("button")].find((button) => button.isEqualNode(focused));
  if (same) same.focus({ preventScroll: true });
}

/**
 * Fills in a table under a heading. With no list there is neither.
 * @template T
 * @param {string} id
 * @param {string} heading
 * @param {?T[]} items
 * @param {[string, string, (item: T) => string | Node][]} columns name, class and content
 */
export function table(id, heading, items, columns, note = "") {
  if (!items) return update(find(id), []);
  const rows = items.map((item) => element("tr", "", ...columns.map(([name, style, content]) => {
    const cell = element("td", style, content(item));
    cell.dataset.name = name;
    return cell;
  })));
  const names = columns.map(([name, style]) => element("th", style.replace("code", "").trim(), name));
  const whole = element("table", "", element("thead", "", element("tr", "", ...names)), element("tbody", "", ...rows));
  const under = element("p", "quiet", rows.length ? note : `None. ${note}`);
  update(find(id), [element("h3", "", heading), ...(rows.length ? [whole] : []), under]);
}

/**
 * @template T
 * @param {?T[]} items
 */
export function unlessEmpty(items) {
  return items && items.length ? items : null;
}

/** @param {string} text */
export function bad(text) {
  return element("b", "refused", text);
}

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
}
