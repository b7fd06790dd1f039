site_name: rtjax
site_dir: build/site
use_directory_urls: false # so that the pages open from disk, without a server
strict: true
exclude_docs: /site/
hooks: [docs/site/pages.py]
validation:
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.top]
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 100
            docstring_section_style: list
            filters: ["!^_"]
