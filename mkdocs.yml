site_name: kmtorch
site_description: Blind image deblurring in PyTorch
strict: true
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Using it:
      - gallery.md
      - choosing.md
      - tutorial.md
      - cli.md
      - python.md
      - files.md
      - calibration.md
      - layers.md
      - experiments.md
  - How it works:
      - method.md
      - results.md
      - parts.md
      - architecture.md
  - Reference:
      - reference/deblurring.md
      - reference/kernels.md
      - reference/layers.md
      - reference/files.md
      - reference/experiments.md
      - reference/parts.md
  - changelog.md
