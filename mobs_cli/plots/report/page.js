// Names come from users' files, so they reach the page only as text, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");

function add(parent, tag, text = "", attributes = {}) {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const child = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return parent.appendChild(child);
}

// The table holds one page of rows at a time, which keeps it quick however many genes there are.
const ROWS = 20;
const genes = data.rows.map((cells) => ({ cells, words: cells.filter((c) => typeof c === "string").join(" ").toLowerCase() }));
const numeric = data.columns.map((_, at) => data.rows.some((cells) => typeof cells[at] === "number"));
const qValue = data.columns.indexOf("Q_VALUE");
let page = 0;

function cellText(cell) {
  if (typeof cell !== "number") return cell ?? "";
  return cell && Math.abs(cell) < 0.001 ? cell.toExponential(1) : Number.isInteger(cell) ? count(cell) : cell.toPrecision(3);
}

function showGenes(newPage) {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const all = !byId("only").checked;
  const found = genes.filter(({ cells, words: own }) =>
    (all || (cells[qValue] ?? 2) <= data.fdr) && words.every((word) => own.includes(word)));
  const first = (page = newPage) * ROWS, shown = found.slice(first, first + ROWS);
  byId("rows").replaceChildren();
  for (const { cells } of shown) {
    const row = add(byId("rows"), "tr");
    cells.forEach((cell, at) => add(row, "td", cellText(cell), numeric[at] ? { class: "numeric" } : {}));
  }
  byId("place").textContent = found.length
    ? `${count(first + 1)} to ${count(first + shown.length)} of ${count(found.length)}` : "No gene matches";
  byId("previous").disabled = !page;
  byId("next").disabled = first + ROWS >= found.length;
}

function sortGenes(at) {
  const headings = [...byId("headings").children];
  const sign = headings[at].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const padded = (text) => text.toLowerCase().replace(/\d+/g, (digits) => digits.padStart(12, "0")); // so 2 precedes 10
  for (const gene of genes) gene.key = typeof gene.cells[at] === "string" ? padded(gene.cells[at]) : gene.cells[at];
  genes.sort(({ key: a }, { key: b }) =>
    a === null || b === null ? (a === null) - (b === null) : sign * ((a > b) - (a < b))); // empty cells stay last
  headings.forEach((heading) => heading.removeAttribute("aria-sort"));
  headings[at].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  showGenes(0);
}

data.columns.forEach((name, at) => {
  const heading = add(byId("headings"), "th", "", numeric[at] ? { class: "numeric" } : {});
  add(heading, "button", name).onclick = () => sortGenes(at);
});
byId("search").oninput = byId("only").onchange = () => showGenes(0);
byId("previous").onclick = () => showGenes(page - 1);
byId("next").onclick = () => showGenes(page + 1);
sortGenes(Math.max(data.columns.indexOf("P_GENE"), 0));

// Each genotype's histogram becomes a violin with its mean and SD, or dots if it has few samples.
const CARDS = 12, FEW = 8, COLOURS = ["#0072B2", "#E69F00", "#009E73"];

function drawGenotypes(card, { genotypes, histograms }) {
  const svg = add(card, "svg", "", { viewBox: "0 0 220 150", role: "img", "aria-label": "The values of each genotype" });
  const sum = (values, of = (value) => value) => values.reduce((total, value, bin) => total + of(value, bin), 0);
  const present = [0, 1, 2].filter((copies) => sum(histograms[copies]));
  present.forEach((copies, place) => {
    const bins = histograms[copies], n = sum(bins), fill = COLOURS[copies];
    const x = (220 * (place + 0.5)) / present.length, y = (bin) => 118 - (112 * (bin + 0.5)) / bins.length;
    add(svg, "text", genotypes[copies], { x, y: 134 });
    add(svg, "text", `n = ${count(n)}`, { x, y: 146, opacity: 0.7 });
    if (n < FEW) {
      bins.forEach((held, bin) => {
        for (let dot = 0; dot < held; dot++) add(svg, "circle", "", { cx: x + 5 * dot - 2.5 * (held - 1), cy: y(bin), r: 2.3, fill });
      });
      return;
    }
    const mean = sum(bins, (held, bin) => held * bin) / n;
    const sd = Math.sqrt(sum(bins, (held, bin) => held * (bin - mean) ** 2) / (n - 1));
    const width = Math.max(0.7 * sd * n ** -0.2, 0.7); // narrower than Silverman's rule, which blurs two modes
    const density = bins.map((_, at) => sum(bins, (held, bin) => held * Math.exp(-0.5 * ((bin - at) / width) ** 2)));
    const side = (sign) => density.map((value, bin) => `${x + (sign * 31 * value) / Math.max(...density)},${y(bin)}`)
      .slice(bins.findIndex(Boolean), bins.findLastIndex(Boolean) + 1);
    add(svg, "polygon", "", { points: [...side(1), ...side(-1).reverse()].join(" "), fill, "fill-opacity": 0.45, stroke: fill });
    add(svg, "path", "", { d: `M${x},${y(mean - sd)}V${y(mean + sd)}`, stroke: "#303030", "stroke-width": 1.5 });
    add(svg, "circle", "", { cx: x, cy: y(mean), r: 2.6, fill: "#303030" });
  });
}

function showMoreQtls() {
  const grid = byId("qtls");
  for (const qtl of data.qtls.slice(grid.children.length, grid.children.length + CARDS)) {
    const card = add(grid, "div", "", { class: "card qtl" });
    add(card, "h3", qtl.gene);
    for (const line of qtl.lines) add(card, "p", line, { class: "soft" });
    if (qtl.histograms) drawGenotypes(card, qtl);
  }
  const left = data.qtls.length - grid.children.length;
  byId("more").textContent = `Show more (${count(left)} left)`;
  byId("more").hidden = !left;
}

byId("more").onclick = showMoreQtls;
showMoreQtls();
