site_name: lightning-posm
theme: readthedocs
nav:
  - index.md
  - separating.md
  - training.md
  - evaluating.md
  - extending.md
  - method.md
  - results.md
  - performance.md
  - formats.md
  - api.md
validation:
  links:
    not_found: info  # some lead to the repository's own files, and the tests check all of them
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
