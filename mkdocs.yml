site_name: mcmc-engine
site_description: Bayesian wildlife-population models for ecologists
use_directory_urls: false
hooks: [scripts/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network

extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            line_length: 100
            inherited_members: true
            separate_signature: true
            heading_level: 3
            filters: ["!^_"]

markdown_extensions:
  - def_list
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

validation:
  omitted_files: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - coming-from.md
      - glossary.md
  - Models:
      - models/nmixture.md
      - models/open_nmixture.md
      - models/known_fate_nmixture.md
      - models/trend_nmixture.md
      - models/spatiotemporal.md
      - models/closed_captures.md
      - models/cjs.md
      - models/jolly_seber.md
      - models/robust_design.md
      - models/integrated.md
      - models/life-cycles.md
  - Describing a study:
      - tables.md
      - capture-histories.md
      - config.md
      - protocols.md
      - terms.md
      - communities.md
  - Fitting:
      - sampling.md
      - verdict.md
      - maximum-likelihood.md
      - batch.md
  - After the fit:
      - analysis.md
      - totals.md
      - cross-validation.md
      - life-cycle-analyses.md
  - Worked studies:
      - studies/point-counts.md
      - studies/photo-identification.md
      - studies/choosing-an-action.md
  - Reference:
      - r.md
      - reference.md
      - json.md
      - platforms.md
      - run-file.md
      - benchmarks.md
      - validation.md
      - papers.md
  - For developers:
      - own-model.md
      - architecture.md
      - developers/checks.md
      - developers/compiler.md
      - developers/modes.md
      - developers/threads.md
      - developers/transport-map.md
      - developers/estimated-likelihood.md
      - developers/exchange-chains.md
      - developers/life-cycles.md
      - developers/spatiotemporal.md
