site_name: gnlr
site_description: Fast low-rank matrix recovery with nothing to tune
strict: true
use_directory_urls: false # so that the site can be read from its folder
hooks: [tools/site.py]
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette: { primary: blue grey, accent: deep orange }

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            extensions: [tools/site.py:SharedArguments]
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true

nav:
  - Home: index.md
  - Completing a matrix:
      - tutorial.md
      - any-matrix.md
      - times-and-features.md
  - Any operator:
      - extending.md
      - methods.md
      - svd.md
  - The GPU and other arrays:
      - gpu.md
      - mpi.md
  - Applications:
      - mri.md
      - background.md
      - tomography.md
  - Recommending:
      - recommending.md
      - serving.md
  - Tables:
      - imputation.md
      - components.md
  - Reference:
      - api.md
      - gnlr: reference/gnlr.md
      - gnlr.sklearn: reference/gnlr.sklearn.md
      - gnlr.operators: reference/gnlr.operators.md
      - gnlr.losses: reference/gnlr.losses.md
      - gnlr.solvers: reference/gnlr.solvers.md
      - commands.md
      - files.md
      - saved-models.md
      - changelog.md
  - Design:
      - maths.md
      - benchmarks.md
      - architecture.md
      - contributing.md
