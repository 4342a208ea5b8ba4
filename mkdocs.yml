site_name: rcps-ops
site_description: Thresholds with a proven bound on risk, from few labels

theme:
  name: material
  font: false # The default fonts come from an outside host.
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

hooks: [scripts/mkdocs_hooks.py]
watch: [rcps_ops, CHANGELOG.md]

# With this script, search also works from the disk. The plugin `offline` would otherwise load
# one from an outside host.
extra:
  polyfills: [iframe-worker.js]

plugins:
  - search
  - offline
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
      - concepts.md
      - tutorial-flights.md
      - tutorial-moderation.md
      - library.md
      - replay.md
  - Calibrate:
      - risks.md
      - files.md
      - calibrating.md
      - labels.md
      - guarantee.md
      - measurements.md
      - benchmarks/README.md
  - Connect:
      - serving.md
      - annotation.md
      - existing-topics.md
      - kafka.md
  - Operate:
      - operations.md
      - monitoring.md
      - limits-and-reports.md
      - deploy/README.md
      - deploy/monitoring.md
  - Reference:
      - reference.md
      - commands.md
      - api.md
      - schemas/README.md
      - deploy/record.md
      - changelog.md
  - Contributing:
      - contributing.md
      - tests/README.md
