site_name: panelvar
site_description: Jump-aware volatility, Value at Risk and backtests for large panels of assets
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
nav:
  - index.md
  - Tasks:
      - tutorial.md
      - nightly.md
      - books.md
      - portfolios.md
      - options.md
      - stress.md
      - limits.md
      - fund.md
      - covariance.md
      - factors.md
      - optimising.md
      - horizons.md
      - validation.md
      - cluster.md
      - jumps.md
  - Reference:
      - models.md
      - pooled.md
      - announcements.md
      - backtests.md
      - input.md
      - events.md
      - report.md
      - archive.md
      - performance.md
      - api.md
      - upgrading.md
      - contributing.md
  - Evidence:
      - evidence/scoreboard.md
      - evidence/pooled.md
      - evidence/adaptive.md
      - evidence/covariance.md
      - evidence/portfolios.md
      - evidence/options.md
      - evidence/backtests.md
      - evidence/jumps.md
      - evidence/data.md
      - evidence/speed.md
      - evidence/peers.md
      - evidence/paper.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/runtime_docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
