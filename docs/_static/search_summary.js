// A search result quotes its page's text, which holds each formula's LaTeX. Leave that out, so that
// the plain copy from conf.py shows instead.
document.addEventListener("DOMContentLoaded", () => {
  if (typeof Search === "undefined") return;
  const htmlToText = Search.htmlToText;
  Search.htmlToText = (html, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html");
    page.querySelectorAll(".math").forEach((formula) => formula.remove());
    return htmlToText(page.documentElement.outerHTML, anchor);
  };
});
