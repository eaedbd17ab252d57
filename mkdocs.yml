site_name: torchflimo
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - index.md
  - Guide:
      - simulators.md
      - quantiles.md
      - kernels.md
      - real-models.md
      - summaries-and-solvers.md
      - uncertainty.md
      - posteriors.md
      - diagnostics.md
      - plots.md
      - neural-summaries.md
      - from-r.md
      - wrong-tool.md
  - Models:
      - wright-fisher.md
      - ricker.md
  - Files and long runs:
      - command-line.md
      - formats.md
      - long-runs.md
      - gpus.md
      - saved-files.md
  - Measurements:
      - paper.md
      - trial.md
      - benchmarks.md
  - Reference:
      - api.md
      - architecture.md
