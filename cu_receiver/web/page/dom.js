// Text reaches the page only through `write`, so that a name from the air can never become markup.

export const byId = (id) => document.getElementById(id);

/** Leaves unchanged text alone, so that it can be selected, and is read aloud only once. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function make(tag, text, className = "") {
  const element = document.createElement(tag);
  element.className = className;
  write(element, text);
  return element;
}

/** One copy of a template for each item. Rows are kept by key, so a click never loses its link. */
export function fillList(list, templateId, items, keyOf, fill) {
  const old = new Map([...list.children].map((row) => [row.dataset.key, row]));
  const rows = items.map((item) => {
    const key = String(keyOf(item));
    const row = old.get(key) ?? byId(templateId).content.firstElementChild.cloneNode(true);
    old.delete(key);
    row.dataset.key = key;
    return row;
  });
  for (const row of [...list.children]) if (!rows.includes(row)) row.remove();
  rows.forEach((row, index) => {
    if (list.children[index] !== row) list.insertBefore(row, list.children[index] ?? null);
  });
  rows.forEach((row, index) => fill(row, items[index]));
}
