site_name: tnflow
site_description: Time integration of tensor networks
exclude_docs: "*.py"
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start here: index.md
  - Gallery: gallery.md
  - Equations and methods: methods.md
  - Error bars: error-bars.md
  - Open systems: open-systems.md
  - Thermal states and spectra: spectra.md
  - Charges and fermions: charges.md
  - Baths and leads: baths.md
  - Lattices with loops: graphs.md
  - Infinite chains: infinite.md
  - Solvers: solvers.md
  - Functions as data: functions.md
  - Custom networks and integrators: networks.md
  - Long runs: long-runs.md
  - File format: file-format.md
  - Coming from other libraries: migrating.md
  - Coming from MCTDH: mctdh.md
  - Conventions and limits: conventions.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Changelog: changelog.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
