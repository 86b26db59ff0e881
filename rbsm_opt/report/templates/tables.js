// Tables sort by a click on a heading, long ones get a filter, and wide ones shrink to fit on paper.
(() => {
  const PAPER = 660, SHORT = 12; // pixels between the margins of A4, and rows that need no filter
  const collator = new Intl.Collator("en", { numeric: true });
  const folded = text => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const number = text => text ? Number(text.replace(/[,%]/g, "").replace("∞", "Infinity")) : NaN;

  // Numbers come first, in a column of any kind, then words, and blanks last.
  function sorted(rows, cell, sign) {
    const isNumber = row => !Number.isNaN(number(cell(row)));
    const numbers = rows.filter(isNumber), words = rows.filter(row => cell(row) && !isNumber(row));
    numbers.sort((a, b) => sign * (number(cell(a)) - number(cell(b)) || 0));
    words.sort((a, b) => sign * collator.compare(cell(a), cell(b)));
    return [...numbers, ...words, ...rows.filter(row => !cell(row))];
  }

  function addFilter(table, rows, withNote) {
    const input = Object.assign(document.createElement("input"), { type: "search", placeholder: "Filter the rows" });
    const label = Object.assign(document.createElement("label"), { className: "filter caption" });
    const count = document.createElement("output");
    Object.assign(input, { autocomplete: "off", ariaLabel: input.placeholder });
    label.append(input, count);
    table.parentElement.before(label);
    input.oninput = () => {
      const words = folded(input.value).split(/\s+/);
      for (const lines of rows.map(withNote)) {
        const text = folded(lines.flatMap(line => [...line.cells]).map(cell => cell.textContent).join(" "));
        for (const line of lines) line.hidden = !words.every(word => text.includes(word));
      }
      count.value = input.value && `${rows.filter(row => !row.hidden).length} of ${rows.length} rows`;
    };
  }

  for (const table of document.querySelectorAll(".wide table")) {
    const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
    const rows = [...body.rows].filter(row => !row.matches(".note"));
    const notes = new Map(rows.map(row => [row, row.nextElementSibling?.matches(".note") ? [row.nextElementSibling] : []]));
    const withNote = row => [row, ...notes.get(row)];

    addEventListener("beforeprint", () => {
      table.style.cssText = "width: min-content; min-width: 0; font-size: 11.5px"; // the narrowest that it prints
      table.style.cssText = `--fit: ${Math.min(1, PAPER / table.offsetWidth)}`;
    });
    if (rows.length > SHORT) addFilter(table, rows, withNote);
    if (rows.length < 2) continue;

    for (const heading of headings) {
      const button = document.createElement("button");
      button.append(...heading.childNodes);
      heading.append(button);
      heading.onclick = () => {
        const now = heading.getAttribute("aria-sort"), falling = now ? now === "ascending" : heading.matches(".n");
        body.append(...sorted(rows, row => row.cells[heading.cellIndex].textContent, falling ? -1 : 1).flatMap(withNote));
        for (const other of headings) other.removeAttribute("aria-sort");
        heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
        table.parentElement.scrollTop = 0;
      };
    }
  }
})();
