site_name: rbtorch
site_description: A fast PyTorch replay buffer that tells you what a batch is really worth
strict: true
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: "*.py"
hooks: [docs/site_pages.py]
validation: {anchors: warn, omitted_files: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            docstring_options: {warnings: false}  # Some entries describe several arguments.
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_labels: false

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - from-sb3.md
      - learning-curves.md
  - The buffer:
      - buffer.md
      - writers.md
      - checks.md
      - diagnostics.md
      - studies.md
      - integrations.md
  - Training:
      - agents.md
      - configuration.md
      - environments.md
      - policies.md
      - offline-and-goals.md
      - resuming.md
      - comparing.md
      - sweeps.md
      - reports.md
      - extending.md
  - The paper:
      - theory.md
      - paper.md
      - linear-agent.md
  - Reference:
      - metrics.md
      - api.md
      - examples.md
      - formats.md
      - benchmarks.md
      - architecture.md
