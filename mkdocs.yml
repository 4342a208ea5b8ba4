site_name: rcps-ops
site_description: Thresholds with a proven bound on risk, from few labels
use_directory_urls: false # so that the pages also open from the disk

theme:
  name: material
  font: false # The default fonts come from an outside host.
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

hooks: [scripts/mkdocs_hooks.py]
watch: [rcps_ops, CHANGELOG.md]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Griffe does not read `__new__`, where PredictionSet takes its arguments.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^model_config$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial-flights.md
      - tutorial-digits.md
      - walkthrough.md
      - replay.md
  - Concepts:
      - concepts.md
      - risks.md
      - guarantee.md
      - drift.md
      - policies.md
      - glossary.md
      - references.md
      - Measurements:
          - benchmarks.md
          - label-efficiency.md
          - performance.md
  - How-to:
      - Calibrate:
          - tracking.md
          - warm-start.md
          - labels.md
          - segments.md
          - plan.md
          - library.md
      - Connect:
          - serving.md
          - applying.md
          - annotation.md
          - existing-topics.md
          - kafka.md
      - Operate:
          - operations.md
          - monitoring.md
          - live-page.md
          - state.md
  - Reference:
      - configuration.md
      - commands.md
      - api.md
      - messages.md
      - files.md
      - metrics.md
      - delivery.md
      - changelog.md
  - Contributing:
      - contributing.md
      - architecture.md
