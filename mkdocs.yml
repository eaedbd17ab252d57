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
  - install.md
  - Tutorials:
      - tutorials/first-model.md
      - tutorials/selection.md
      - tutorials/many-data-sets.md
      - tutorials/group-effect.md
  - Guides:
      - functions.md
      - simulators.md
      - real-models.md
      - automatic-summaries.md
      - summaries-and-solvers.md
      - neural-summaries.md
      - posteriors.md
      - populations.md
      - diagnostics.md
      - plots.md
      - wright-fisher.md
      - ricker.md
      - long-runs.md
      - gpus.md
      - from-r.md
      - from-sbi.md
  - Explanation:
      - method.md
      - uncertainty.md
      - wrong-tool.md
      - kernels.md
      - trial.md
      - paper.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - api.md
      - quantiles.md
      - command-line.md
      - formats.md
      - saved-files.md
