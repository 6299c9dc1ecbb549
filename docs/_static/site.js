// Say when a table, a formula or some output is wider than the screen, as phones show no scroll bar.
document.addEventListener("DOMContentLoaded", () => {
  for (const box of document.querySelectorAll(".table-wrapper, .math-wrapper, div.math, pre")) {
    const hint = document.createElement("p");
    hint.className = "scroll-hint";
    hint.textContent = "Scroll sideways for the rest →";
    hint.hidden = true;
    (box.closest("div[class*='highlight-']") ?? box).before(hint);

    const update = () => {
      const unseen = box.scrollWidth - box.clientWidth;
      hint.hidden = unseen <= 1;
      box.classList.toggle("more-to-the-right", unseen - box.scrollLeft > 1);
    };
    box.addEventListener("scroll", update);
    new ResizeObserver(update).observe(box);
  }
});
