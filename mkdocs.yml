site_name: mcsim
site_description: Monte Carlo studies for econometricians
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}
not_in_nav: /results/*/**
theme:
  name: material
  font: false # so that the site loads nothing from elsewhere
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [docs/site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warnings: false} # one entry may describe several arguments
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            show_source: false
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight:
      extend_pygments_lang: [{name: console, lang: bash}] # our commands have no prompt
  - pymdownx.superfences
nav:
  - Start:
      - Overview: README.md
      - docs/tutorial.md
      - results/gallery.md
  - Write: [docs/studies.md, docs/python.md, docs/toolkit.md]
  - Run: [docs/experiments.md, docs/long-runs.md]
  - Revise: [docs/revisions.md]
  - Explore: [docs/measures.md, docs/boxes.md, docs/solve.md]
  - Report: [docs/reports.md]
  - Hand over: [docs/packages.md]
  - Production functions:
      - docs/reproductions.md
      - results/README.md
      - docs/estimators.md
      - results/worst_cases.md
      - docs/real-data.md
      - Partially latent inputs: docs/bgps.md
      - Two noisy proxies: docs/hhs.md
      - Nonseparable productivity: docs/ahp.md
      - Random coefficients: docs/li.md
      - Imperfect proxies: docs/demirer.md
  - Reference:
      - docs/glossary.md
      - docs/api.md
      - docs/built-ins.md
      - docs/run-folder.md
      - docs/speed.md
      - CHANGELOG.md
      - docs/architecture.md
