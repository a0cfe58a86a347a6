# The settings of Zensical, in the format of MkDocs.
site_name: daskrp
site_description: Random projections and low-rank decompositions of arrays larger than memory
docs_dir: build/pages # `make docs` puts docs/ there, with the README as the front page
site_dir: build/site
use_directory_urls: false # so that the site can be read from disk

theme:
  font: false # nothing is fetched from elsewhere
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Decompose:
      - pca.md
      - decompositions.md
      - sketches.md
      - spectral.md
      - lstsq.md
  - Project:
      - maps.md
      - choosing.md
      - text.md
      - structured.md
      - kernels.md
      - asymmetric.md
      - sklearn.md
  - Use:
      - files.md
      - cli.md
      - tables.md
      - anndata.md
      - inputs.md
      - saving.md
      - plots.md
      - migrating.md
  - Run:
      - notebooks.md
      - deploy.md
      - faults.md
  - Look up:
      - api.md
      - performance.md
      - scale.md
      - papers.md
      - format.md
      - architecture.md
