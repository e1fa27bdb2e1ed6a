import js from "@eslint/js";

const parsesHtml = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe"].map((property) => ({ property }));

export default [
  js.configs.recommended,
  // tsc finds undefined names, and knows the browser's.
  { rules: { "no-undef": "off", "no-eval": "error", "no-restricted-properties": ["error", ...parsesHtml] } },
];
