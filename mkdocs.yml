site_name: jaxqtt
site_description: Differentiable tensor trains in JAX, and four-point vertices of impurity models
strict: true
# So that the built site can be opened from disk.
use_directory_urls: false

hooks: [notebooks/gallery.py]
# The gallery leads to these.
not_in_nav: notebooks/*

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [manual.css]

nav:
  - Overview: index.md
  - Concepts: concepts.md
  - Notebooks: notebooks.md
  - A function:
      - Trains of any function: trains.md
      - Gradients and batches: transformations.md
  - An impurity:
      - From an impurity to its vertex: vertices.md
      - Baths and the NRG: nrg.md
      - Broadening: broadening.md
      - Diagrammatics: diagrammatics.md
      - Parquet equations: parquet.md
  - A lattice:
      - From hoppings to a response: lattice.md
      - Real frequencies: retarded.md
  - Running it:
      - Command line: cli.md
      - Devices: devices.md
      - Other solvers and TRIQS: dmft.md
      - Moving from TCI4Keldysh: migrating.md
  - Trust:
      - What it was checked against: checks.md
      - Limits: limits.md
      - Performance: performance.md
  - Reference:
      - Conventions: conventions.md
      - API: api.md
      - File formats: formats.md
      - Files of other codes: inputs.md
  - Changing the code:
      - Architecture: architecture.md
      - From the paper to the code: paper.md

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  # Turns LaTeX into MathML while building, so a page loads no script for its formulas.
  - l2m4m:LaTeX2MathMLExtension

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            heading_level: 3
            inherited_members: true
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 90
