site_name: curvedesign_jax
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/declared_keywords.py]
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - models.md
  - studies.md
  - comparisons.md
  - trials.md
  - sampling-times.md
  - combinations.md
  - small-samples.md
  - command.md
  - transformations.md
  - scenario-tables.md
  - own-criteria.md
  - sweeps.md
  - analysis.md
  - screens.md
  - noise.md
  - shapes.md
  - data.md
  - plots.md
  - drc.md
  - dosefinding.md
  - glossary.md
  - method.md
  - newton.md
  - paper.md
  - benchmarks.md
  - limits.md
  - architecture.md
  - reference.md
