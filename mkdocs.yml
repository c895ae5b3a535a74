site_name: slsdist
site_dir: build/manual
use_directory_urls: false
strict: true
theme:
  name: material
  font: false  # the manual loads nothing from the network
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences:
        - {name: math, class: math, format: !!python/name:pymdownx.superfences.fence_div_format ""}
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  omitted_files: warn
  anchors: warn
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
  - How-to:
      - choosing.md
      - own-plants.md
      - controller.md
      - constraints.md
      - tracking.md
      - sensors.md
      - nonlinear.md
      - guarantees.md
      - adaptive.md
      - imperfect.md
      - synthesis.md
      - extending.md
      - grids.md
      - machines.md
      - secondary.md
      - inspecting.md
      - cluster.md
      - nodes.md
  - Reference:
      - configuration.md
      - python.md
      - api.md
      - files.md
      - psse.md
      - survey.md
      - glossary.md
      - CHANGELOG.md
  - Explanation:
      - theory.md
      - algorithm.md
      - architecture.md
      - results.md
      - benchmarks.md
