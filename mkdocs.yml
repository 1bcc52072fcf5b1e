# `make docs` builds the manual into site/. Neither building nor reading it needs a network.
site_name: dstorm
site_description: Fair comparisons of methods for decentralized optimisation
strict: true
use_directory_urls: false

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How to:
      - Reproduce the paper: how-to/reproduce.md
      - Compare your own method: how-to/own-method.md
      - Fine-tune a transformer: how-to/transformers.md
      - Run on a cluster: how-to/cluster.md
  - Describe a study:
      - study-file.md
      - data.md
      - problems.md
      - methods.md
      - networks.md
      - tuning.md
  - Run it:
      - running.md
      - clusters.md
      - platforms.md
      - results.md
  - Python:
      - library.md
      - api.md
  - Findings:
      - reproducing.md
      - comparisons.md
      - performance.md
  - architecture.md
  - glossary.md

theme:
  name: material
  font: false # the theme's own fonts would come from the web
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            # The arguments of a pydantic class are its attributes, so no signature lists them.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/docstring_examples.py]
            # The second pattern lists members that only dstorm itself uses.
            filters: ["!^_", "!^(end_iteration|mark_ready|may_overwrite_state|restore|state)$"]
            members_order: source
            separate_signature: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false

hooks: [docs/repository_links.py]
exclude_docs: "*.py\n__pycache__/"
not_in_nav: /repository/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
