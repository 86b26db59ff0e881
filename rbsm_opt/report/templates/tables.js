// A click on a heading sorts its table: numbers from the highest and text from A. Another reverses it.
for (const table of document.querySelectorAll(".wide table")) {
  const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
  const rows = [...body.rows].filter(row => row.className !== "note");
  const notes = new Map(rows.map(row => [row, row.nextElementSibling?.matches(".note") ? [row.nextElementSibling] : []]));
  const collator = new Intl.Collator("en", { numeric: true });
  const number = text => Number(text.replaceAll(",", "").replace("∞", "Infinity"));
  if (rows.length < 2) continue;

  for (const heading of headings) {
    const numeric = heading.className === "n", cell = row => row.cells[heading.cellIndex].textContent;
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.onclick = () => {
      const now = heading.getAttribute("aria-sort"), falling = now ? now === "ascending" : numeric;
      const compare = numeric ? (a, b) => number(a) - number(b) || 0 : collator.compare;
      const sorted = rows.filter(cell).sort((a, b) => (falling ? -1 : 1) * compare(cell(a), cell(b)));
      for (const row of [...sorted, ...rows.filter(row => !cell(row))]) body.append(row, ...notes.get(row));
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
      table.parentElement.scrollTop = 0;
    };
  }
}
