site_name: drlqg-cvx
site_description: Distributionally robust LQG control, with certified bounds.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Getting started: index.md
  - Design:
      - Choosing a set, a radius and a method: choosing.md
      - Writing a new set: new-set.md
      - Decision-dependent sets: decision-dependent.md
      - From data to deployment: from-data.md
      - Simulation and plots: simulation.md
  - Evidence:
      - Reading a certificate: certificate.md
      - The programs: programs.md
      - Proofs: proofs.md
      - The mathematics: mathematics.md
      - Departures from the paper: departures.md
  - Look up:
      - Files: files.md
      - The command line: command-line.md
      - Performance: performance.md
      - Limits: limits.md
      - Reference: reference.md
  - A short course: course.md
  - Architecture: architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
