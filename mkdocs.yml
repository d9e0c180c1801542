site_name: maid-torch
site_description: Bilevel learning of hyperparameters in PyTorch, with a descent guarantee and no tuning
use_directory_urls: false # The site can then be read straight from its folder.
theme:
  name: mkdocs
  highlightjs: false # It would come from the network.
  navigation_depth: 3
hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
markdown_extensions:
  - toc: # Anchors as on GitHub, where the same pages are read.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: /source/
nav:
  - Home: index.md
  - Learn a regulariser:
      - images.md
      - streams.md
      - own-regularizer.md
  - Tune your own model:
      - tutorial.md
      - own-problem.md
      - terms.md
      - penalties.md
      - gallery.md
  - Run on a cluster: clusters.md
  - Restore images:
      - denoising.md
      - measurements.md
      - inverse-problems.md
      - files.md
  - Look up:
      - reference.md
      - api.md
      - changelog.md
  - Background:
      - method.md
      - benchmarks.md
      - own-method.md
      - paper.md
      - architecture.md
      - contributing.md
