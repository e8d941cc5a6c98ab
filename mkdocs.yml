site_name: fvkit
site_description: Finite volumes on unstructured 2D meshes
use_directory_urls: false  # so that the built site also opens from the disk

theme:
  name: readthedocs
  highlightjs: false  # code is coloured at build time
  navigation_depth: 2

extra_css: [style.css]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - coming-from.md
  - Setting up:
      - meshes.md
      - reading-meshes.md
      - coefficients.md
      - field-data.md
      - maps.md
  - Models:
      - darcy.md
      - aquifers.md
      - diffusion.md
      - transport.md
      - two-phase.md
      - scalar-laws.md
      - shallow-water.md
      - floods.md
      - hyperbolic-systems.md
      - own-equations.md
  - Engines:
      - transport-collapse.md
      - characteristics.md
  - Using results:
      - results.md
      - parallel.md
      - exact-solutions.md
      - analysis.md
  - Reference:
      - api.md
      - command-line.md
      - verification.md
      - performance.md
      - architecture.md
