// What the views are made of.

/** @import { Child, Children } from "./dom.js" */
import { html } from "./dom.js";
import { linkTo, linkWith, pageNumber, parameter } from "./place.js";

/** As many as the broker lists of groups at a time. */
export const PAGE_ROWS = 100;
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number | null | undefined} value */
export const count = (value) => (typeof value === "number" ? WHOLE.format(value) : "–");

/** @param {number} value */
export const compact = (value) => (value < 10_000 ? WHOLE : COMPACT).format(value);

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, value)) / 3));
  return `${Number((value / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} ms */
export function ago(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return `${seconds} s ago`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min ago`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h ago` : `${Math.floor(seconds / 86_400)} days ago`;
}

/** @type {(value: number, noun: string) => string} */
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {(string | number)[]} items */
export const list = (items) => items.join(", ") || "–";

/** @param {Children} children */
export const faint = (...children) => html("span", { class: "faint" }, children);

/** @type {(text: string, tone?: string) => Element} */
export const badge = (text, tone = "") => html("span", { class: `badge ${tone}` }, text);

/** @param {string} text Whatever a client chose, kept from turning its neighbours round. */
export const named = (text) => html("bdi", {}, text);

/** @type {(view: string, name: string) => Element} */
export const link = (view, name) => html("a", { href: linkTo(view, name) }, named(name || '""'));

/** @param {Children} children */
export const notice = (...children) => html("p", { class: "notice" }, children);

/** @param {Record<string, Child>} entries */
export function facts(entries) {
  const fact = (/** @type {[string, Child]} */ [term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value));
  return html("dl", { class: "facts" }, Object.entries(entries).map(fact));
}

/** @type {(name: string, badges: Child, figures: Record<string, Child>) => Element} */
export const title = (name, badges, figures) =>
  html("div", { class: "title" }, html("h1", {}, named(name)), badges, facts(figures));

/** @type {(heading: string, aside: Child, ...children: Children) => Element} */
export const card = (heading, aside, ...children) =>
  html("section", { class: "card" }, heading && html("div", { class: "card-head" }, html("h2", {}, heading), aside), children);

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Record<string, (row: Row) => Child>} columns By heading. One that starts with `#` has numbers.
 * @param {string} [ifEmpty]
 */
export function table(rows, columns, ifEmpty = "None.") {
  if (rows.length === 0) return html("p", { class: "faint" }, parameter("filter") ? "Nothing matches the filter." : ifEmpty);
  const style = (/** @type {string} */ heading) => ({ class: heading.startsWith("#") && "number" });
  const headings = Object.keys(columns).map((heading) => html("th", style(heading), heading.replace("#", "")));
  const cells = (/** @type {Row} */ row) => Object.entries(columns).map(([heading, cell]) => html("td", style(heading), cell(row)));
  const body = html("tbody", {}, rows.map((row) => html("tr", {}, cells(row))));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, html("tr", {}, headings)), body));
}

/** @param {number} total */
export function pager(total) {
  const [page, last] = [pageNumber(), Math.max(0, Math.ceil(total / PAGE_ROWS) - 1)];
  return (last > 0 || page > 0) && html(
    "nav",
    { class: "pager", "aria-label": "Pages" },
    page > 0 && html("a", { href: linkWith({ page: Math.min(page - 1, last) }) }, "Previous"),
    `Page ${page + 1} of ${last + 1}`,
    page < last && html("a", { href: linkWith({ page: page + 1 }) }, "Next"),
  );
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Record<string, (row: Row) => Child>} columns
 * @param {string} [ifEmpty]
 */
export function pagedTable(rows, columns, ifEmpty) {
  const first = pageNumber() * PAGE_ROWS;
  return [table(rows.slice(first, first + PAGE_ROWS), columns, ifEmpty), pager(rows.length)];
}
