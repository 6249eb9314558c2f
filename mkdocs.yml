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
  - Worked paths:
      - A lender: lender.md
      - An investor: investor.md
      - A researcher: researcher.md
  - For a lender:
      - card.md
      - The promise, and the floor: promise.md
      - Lending values, and one rate: lending.md
      - book.md
      - policies.md
      - scenarios.md
      - stress.md
  - For an investor:
      - account.md
      - Constraints and orders: constraints.md
      - Plans, and margin calls: periods.md
  - For a researcher:
      - model.md
      - studies.md
      - Mandates: mandates.md
      - estimates.md
      - cvar.md
      - derivatives.md
      - scale.md
      - paper.md
  - Using it:
      - data.md
      - interface.md
      - The command: command.md
      - performance.md
      - upgrading.md
  - Reference:
      - reference/markets.md
      - reference/portfolios.md
      - reference/lending.md
      - reference/plots.md
      - reference/jax.md
