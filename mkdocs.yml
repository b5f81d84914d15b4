site_name: atsm-bayes
theme: readthedocs
nav:
  - Choosing a model: index.md
  - full.md
  - notebooks.md
  - Using it:
      - data.md
      - downloads.md
      - priors.md
      - sampling.md
      - estimators.md
      - outputs.md
      - daily.md
      - surveys.md
      - lower-bound.md
      - real-nominal.md
      - predictive-checks.md
      - evaluation.md
      - pymc.md
      - command.md
      - own-family.md
  - Families:
      - gaussian.md
      - nelson-siegel.md
      - chib-ergashev.md
      - hamilton-wu.md
      - jsz-and-acm.md
      - lemke.md
      - creal-wu.md
      - hlouskova-soegner.md
      - quasi-bayes.md
  - Evidence:
      - reliability.md
      - replication.md
      - performance.md
  - Reference:
      - api.md
      - format.md
      - architecture.md
      - papers.md
hooks:
  - scripts/mkdocs_hooks.py
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: true }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
