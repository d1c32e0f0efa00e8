site_name: jaxqtt
site_description: Differentiable tensor trains in JAX, and four-point vertices of impurity models
strict: true
# So that the built site can be opened from disk.
use_directory_urls: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Overview: index.md
  - Concepts: concepts.md
  - Guides:
      - From a model to its spectra: nrg.md
      - From spectra to a vertex: vertices.md
      - Trains of any function: trains.md
      - Gradients and batches: transformations.md
      - Devices: devices.md
      - Diagrammatics: diagrammatics.md
      - Parquet equations: parquet.md
      - On the lattice: lattice.md
      - Lattice response at real frequencies: retarded.md
      - Other solvers and TRIQS: dmft.md
      - Command line: cli.md
      - Moving from TCI4Keldysh: migrating.md
  - Reference:
      - Conventions: conventions.md
      - File formats: formats.md
      - API: api.md
      - Performance: performance.md
      - Limits: limits.md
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
