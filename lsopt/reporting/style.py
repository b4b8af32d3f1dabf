"""The style sheet of a report."""

STYLE = """
html { background: #f3f5f7; color: #1f2933; font: 15px/1.5 system-ui, Helvetica, Arial, sans-serif; }
body { max-width: 1080px; margin: 0 auto; padding: 20px 16px 32px; overflow-wrap: anywhere; }
header { display: flex; flex-wrap: wrap; align-items: center; gap: 2px 12px; }
header p { flex-basis: 100%; margin: 0; color: #52606d; }
h1 { margin: 0; font-size: 1.5rem; }
h2 { margin: 0 0 10px; font-size: 1.15rem; }
h3 { margin: 18px 0 4px; font-size: 1rem; }
p { margin: 6px 0; }
section { margin-top: 16px; padding: 18px 22px; background: white; }
section { border: 1px solid #dde2e7; border-radius: 8px; }
.good { --tone: #1b7f4b; --tint: #e3f4ea; }
.doubt { --tone: #8a5a00; --tint: #fdf0d0; }
.bad { --tone: #b3261e; --tint: #fbe4e1; }
.verdict { border-left: 7px solid var(--tone); }
.verdict h2 { margin: 0; font-size: 1.7rem; line-height: 1.25; color: var(--tone); }
.pill { padding: 1px 9px; border-radius: 10px; font-size: .82rem; font-weight: 600; white-space: nowrap; }
td .pill { color: var(--tone); background: var(--tint); }
header .pill { color: white; background: #52606d; }
.figures { display: flex; flex-wrap: wrap; gap: 10px 44px; margin-top: 14px; }
.figures span, .figures small { display: block; color: #52606d; font-size: .85rem; }
.figures b { font-size: 1.45rem; font-weight: 600; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: 3px 20px; margin: 14px 0 0; }
dt { color: #52606d; overflow-wrap: normal; }
dd { margin: 0; white-space: pre-line; }
.plots { display: grid; gap: 18px 24px; align-items: start; margin-top: 14px; }
.plots { grid-template-columns: repeat(auto-fill, minmax(min(var(--least, 380px), 100%), 1fr)); }
.plots > * { min-width: 0; }
.small { --least: 270px; }
.wide { --least: 100%; }
.wide figure { max-width: 760px; }
.wide svg { min-width: 420px; }
figure { margin: 0; break-inside: avoid; }
figcaption, .missing { color: #52606d; font-size: .85rem; }
.missing { margin: 0; padding: 10px 14px; border: 1px dashed #b8c1cb; border-radius: 6px; }
svg { display: block; width: 100%; }
svg text { font-family: inherit !important; }
.scroll { overflow-x: auto; }
.long { max-height: 560px; overflow-y: auto; }
table { width: 100%; border-collapse: collapse; font-size: .87rem; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 9px; border-bottom: 1px solid #edf0f2; text-align: left; white-space: nowrap; }
th { color: #52606d; border-bottom-color: #b8c1cb; }
section > .scroll { margin-top: 12px; }
.n { text-align: right; }
.matrices { display: flex; flex-wrap: wrap; gap: 12px 28px; margin-top: 10px; }
.matrix { display: flex; align-items: center; gap: 8px; max-width: 100%; white-space: nowrap; }
.matrix .scroll { border: solid #52606d; border-width: 0 2px; border-radius: 6px; }
.matrix td { border: 0; }
@media (max-width: 600px) { body { padding: 12px 8px; } section { padding: 14px 12px; } }
@media print { html { background: white; } .long { max-height: none; } h2 { break-after: avoid; } }
"""
