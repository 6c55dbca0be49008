site_name: rbtorch
site_description: A fast PyTorch replay buffer that finds bugs in its data and measures the effective batch size
strict: true
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: "*.py"
extra_css: [site.css]
hooks: [docs/site_pages.py]
validation: {anchors: warn, omitted_files: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.tabs]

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
            docstring_section_style: list
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_labels: false

nav:
  - Get started:
      - Overview: index.md
      - tutorial.md
      - from-sb3.md
      - glossary.md
  - Guides:
      - In your own code:
          - checks.md
          - buffer.md
          - diagnostics.md
          - integrations.md
          - writers.md
      - Training:
          - agents.md
          - extending.md
          - recurrent.md
          - environments.md
          - many-environments.md
          - actors.md
          - offline-and-goals.md
          - policies.md
          - resuming.md
      - Experiments:
          - comparing.md
          - sweeps.md
          - reports.md
  - Reference:
      - configuration.md
      - metrics.md
      - formats.md
      - examples.md
      - changelog.md
      - Python API:
          - api-replay.md
          - api-samplers.md
          - api-diagnostics.md
          - api-agents.md
          - api-training.md
          - api-report.md
          - api-envs.md
          - api-theory.md
          - api-sb3.md
          - api-torchrl.md
  - Background:
      - Measurements:
          - studies.md
          - learning-curves.md
          - benchmarks.md
      - The paper:
          - theory.md
          - paper.md
          - linear-agent.md
      - Development:
          - contributing.md
          - architecture.md
