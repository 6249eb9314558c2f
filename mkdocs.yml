site_name: popl-jax
site_description: Certified risk-averse portfolios bought partly with a loan
strict: true
use_directory_urls: false  # so that the built site opens from a folder

theme:
  name: material
  font: false  # nothing is fetched
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # An entry may name several arguments, and types stand in the signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [dataclasses, .ci/public_fields.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Which function answers my question?: index.md
  - glossary.md
  - Worked paths:
      - A lender: lender.md
      - An investor: investor.md
      - A researcher: researcher.md
  - For a lender:
      - card.md
      - book.md
      - policies.md
      - scenarios.md
      - Lending values and posted rates: lending.md
      - Calibration and the floor: promise.md
      - Stress tests and backtests: stress.md
  - For an investor:
      - account.md
      - Constraints and orders: constraints.md
      - Mandates: mandates.md
      - Plans and margin calls: periods.md
  - For a researcher:
      - comparison.md
      - model.md
      - Studies: studies.md
      - Estimators and views: estimates.md
      - cvar.md
      - JAX and derivatives: derivatives.md
      - gpu.md
      - scale.md
  - Using it:
      - data.md
      - interface.md
      - The command: command.md
      - upgrading.md
  - Evidence:
      - performance.md
      - validation.md
      - paper.md
  - Reference:
      - reference/markets.md
      - reference/portfolios.md
      - reference/lending.md
      - reference/plots.md
      - reference/jax.md
