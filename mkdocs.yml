site_name: lsopt
site_dir: build/site
use_directory_urls: false # So that the built pages open without a server.
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site_hooks.py]
watch: [README.md, CHANGELOG.md, examples]

theme:
  name: readthedocs
  highlightjs: false # Pygments colours the code, so that a page loads nothing from elsewhere.
  navigation_depth: 3

extra_css: [code.css, site.css]

markdown_extensions:
  - codehilite: {guess_lang: false}
  - toc: {permalink: "#"}

nav:
  - Home: README.md
  - Learn:
      - Installing: install.md
      - Damping a footbridge: footbridge.md
      - A loop with dead time: dead-time.md
      - A large batch job: batch-job.md
  - Use:
      - Problem files: problem-files.md
      - Options and results: design.md
      - Margins: margins.md
      - Tolerances: tolerance.md
      - Modes at zero: zero-modes.md
      - Delays: delays.md
      - The delay margin: delay-margin.md
      - Rectangles and zeros: rectangles.md
      - Norms: norms.md
      - Specifications: specifications.md
      - The robust abscissa: robust.md
      - Control BMIs: bmi.md
      - Symmetric problems: symmetric.md
      - Clusters: cluster.md
      - The report: report.md
  - Reference:
      - The Python API: api.md
      - The gallery: gallery.md
      - Benchmarks: benchmarks.md
      - Papers to cite: citing.md
      - Changelog: CHANGELOG.md
  - Internals:
      - How lsopt knows: stability.md
      - Methods: methods.md
      - Architecture: architecture.md
      - Glossary: glossary.md
