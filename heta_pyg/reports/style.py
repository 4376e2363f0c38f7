"""The look of `report.html`, in light and dark."""

from heta_pyg.reports.markup import FONT

STYLE = (
    f"body {{ font-family: {FONT}; }}"
    + """
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --ink: #1b2230; --soft: #596273; --rule: #e1e4ea;
  --accent: #2563c9; --mark: #c2570c; --right: 37, 99, 201; --wrong: 226, 110, 30;
  --mixed: 140, 148, 162; }
@media (prefers-color-scheme: dark) {
  :root { --page: #12151b; --card: #1b2029; --ink: #e7eaf0; --soft: #a0a9b9; --rule: #2f3643; --accent: #6ea3f7;
    --mark: #f5a25d; }
}
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 28px 20px 48px; max-width: 1100px; background: var(--page); color: var(--ink);
  font-size: 15px; line-height: 1.45; }
h1 { margin: 0; font-size: 26px; overflow-wrap: anywhere; }
h2 { margin: 30px 0 10px; font-size: 18px; }
h3 { margin: 0; font-size: 15px; }
.note { margin: 2px 0 10px; color: var(--soft); font-size: 13px; }
.question { margin: 4px 0 0; overflow-wrap: anywhere; }
.verdict { margin: 14px 0 0; padding: 10px 14px; background: var(--card); border-left: 4px solid var(--accent); }
.verdict.poor { border-color: var(--mark); font-weight: 600; }
ul { margin: 0; padding-left: 18px; font-size: 14px; overflow-wrap: anywhere; }
.tiles, .cards { display: grid; gap: 12px; }
.tiles { margin-top: 18px; grid-template-columns: repeat(auto-fit, minmax(140px, 1fr)); }
.cards { grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); }
.tile, .card { padding: 14px 16px; min-width: 0; background: var(--card); border: 1px solid var(--rule);
  border-radius: 8px; break-inside: avoid; }
.wide { grid-column: 1 / -1; }
.tile b { display: block; font-size: 25px; font-weight: 600; }
.tile span { color: var(--soft); font-size: 13px; }
svg { display: block; width: 100%; }
svg text { fill: var(--soft); font-size: 12px; }
.grid { stroke: var(--rule); }
.line { fill: none; stroke: var(--accent); stroke-width: 1.7; stroke-linejoin: round; }
.band { fill: var(--accent); opacity: .18; }
.dot { fill: var(--accent); }
.case { fill: var(--accent); opacity: .4; }
.reference { fill: none; stroke: var(--soft); stroke-dasharray: 5 4; }
.marked { fill: none; stroke: var(--mark); stroke-width: 2; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 8px; text-align: right; white-space: nowrap; border-bottom: 1px solid var(--rule); }
th { color: var(--soft); font-size: 13px; font-weight: 500; }
th:first-child, td:first-child { text-align: left; }
tbody tr:last-child td { border-bottom: 0; }
.bar { display: inline-block; width: min(130px, 20vw); height: 9px; margin-left: 8px; background: var(--rule);
  border-radius: 3px; overflow: hidden; }
.bar i { display: block; height: 100%; background: var(--accent); }
.matrix { width: auto; margin: auto; }
.matrix th { border: 0; text-align: right; }
.matrix thead th { text-align: center; vertical-align: bottom; }
.matrix.upright thead span { display: inline-block; writing-mode: vertical-rl; transform: rotate(180deg); }
.matrix tbody tr td { min-width: 34px; padding: 8px 4px; text-align: center; font-size: 13px;
  border: 1px solid var(--rule); }
.matrix .none { color: var(--soft); opacity: .6; }
dl { margin: 0; columns: 280px; column-gap: 32px; font-size: 14px; }
dl div { display: flex; gap: 16px; justify-content: space-between; padding: 4px 0; break-inside: avoid;
  border-bottom: 1px solid var(--rule); }
dt { color: var(--soft); }
dd { margin: 0; text-align: right; overflow-wrap: anywhere; }
"""
)
