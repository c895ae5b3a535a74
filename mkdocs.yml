# Zensical builds the manual from this.
site_name: slsdist
site_dir: build/manual
use_directory_urls: false
theme:
  variant: classic
  font: false  # the manual loads nothing from the network
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences:
        - {name: math, class: math, format: !!python/name:pymdownx.superfences.fence_div_format ""}
  - pymdownx.snippets: {check_paths: true}
  - docs.typesetting:Typesetting
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
nav:
  - Overview: index.md
  - Lessons:
      - lesson-case-study.md
      - lesson-own-plant.md
      - lesson-own-algorithm.md
      - lesson-psse.md
      - lesson-own-devices.md
  - Your problem:
      - choosing.md
      - own-plants.md
      - constraints.md
      - tracking.md
      - sensors.md
      - nonlinear.md
      - uncertainty.md
      - imperfect.md
      - synthesis.md
      - extending.md
  - Power systems:
      - grids.md
      - machines.md
      - psse.md
  - Running:
      - inspecting.md
      - cluster.md
      - nodes.md
  - Reference:
      - configuration.md
      - api.md
      - files.md
      - glossary.md
      - Changelog: CHANGELOG.md
  - How it works:
      - theory.md
      - algorithm.md
      - architecture.md
      - results.md
      - benchmarks.md
