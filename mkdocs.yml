site_name: scpjax
site_description: Solve and differentiate symmetric cone programs in JAX

theme:
  name: readthedocs

nav:
  - Home: index.md
  - Modelling:
      - Problems and solvers: problems.md
      - Cones: cones.md
      - Convex objectives: convex.md
      - Quantum entropies: quantum.md
      - Sparse data: sparse.md
      - Semidefinite programs: semidefinite.md
      - CVXPY: cvxpy.md
      - Files and the command line: files.md
  - Learning:
      - Derivatives: derivatives.md
      - Layers: layers.md
      - PyTorch: torch.md
      - Batches: batching.md
      - Outside jit: calls.md
  - Reference:
      - API: api.md
      - Performance: performance.md
      - The paper: paper.md
      - Architecture: architecture.md
      - Working on the code: contributing.md

# With --strict, a page left out of the navigation or a dead anchor fails the build.
validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_signature_annotations: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
