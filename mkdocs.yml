site_name: furbi-numpyro
theme:
  name: material
  font: false
nav:
  - Start here: index.md
  - Mixed tables: tables.md
  - Missing data: missing-data.md
  - Comparing groups: groups.md
  - Segments: segments.md
  - Reading the results: results.md
  - The model: model.md
  - Coverage: coverage.md
  - scikit-learn: scikit-learn.md
  - Choosing a prior: priors.md
  - Embedding: embedding.md
  - Covariates and new rows: covariates.md
  - Plates of measures: plates.md
  - Choosing a sampler: samplers.md
  - Input and limits: limits.md
  - Speed and scale: speed.md
  - Inside the samplers: algorithms.md
  - Extending: extending.md
  - From the paper to the API: paper.md
  - API reference: api.md
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options:
              returns_multiple_items: false
            filters: ["!^_"]
validation:
  anchors: warn
