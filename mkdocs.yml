site_name: jaxrsvd
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here:
      - index.md
      - method.md
      - factorizations.md
      - operators.md
      - compiling.md
      - migrating.md
  - Guides:
      - tolerance.md
      - finders.md
      - derivatives.md
      - layers.md
      - optimizer.md
      - curvature.md
      - kernels.md
      - devices.md
      - large.md
      - disk.md
      - streams.md
      - recipes.md
  - Reference:
      - reference.md
      - layers-reference.md
      - accuracy.md
      - sketches.md
      - theory.md
      - paper.md
      - command.md
      - performance.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
