// Where the visitor is. It is all in the address, as in `#topic?name=events&partition=3`, so links do the navigating.

export function here() {
  const [, view, query] = /^#?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { view: view || "topics", parameters: new URLSearchParams(query) };
}

/** @type {(view: string, name: string) => string} */
export const linkTo = (view, name) => `#${view}?${new URLSearchParams({ name })}`;

/**
 * The address of this view with other parameters. An empty one is left out.
 * @param {Record<string, string | number>} changes
 */
export function linkWith(changes) {
  const { view, parameters } = here();
  for (const [name, value] of Object.entries(changes)) {
    if (value === "") parameters.delete(name);
    else parameters.set(name, String(value));
  }
  return `#${view}?${parameters}`;
}

/** @param {string} name */
export const parameter = (name) => here().parameters.get(name) ?? "";

export const pageNumber = () => Math.max(0, Math.trunc(Number(parameter("page"))) || 0);

/** A test of whether any of an item's texts has what was typed in the filter. */
export function filter() {
  const typed = parameter("filter").toLowerCase();
  return (/** @type {(string | number | null)[]} */ ...texts) =>
    texts.some((text) => String(text ?? "").toLowerCase().includes(typed));
}
