site_name: bytespan_hf
# `make docs` copies the pages here with the files that they link to, so links work as they do in the repository.
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from another site.
  highlightjs: false
validation:
  nav:
    omitted_files: ignore
  links:
    anchors: warn
nav:
  - README.md
  - docs/guide.md
  - Manual:
      - docs/training.md
      - docs/privacy.md
      - docs/settings.md
      - docs/evaluation.md
      - docs/tokenizing.md
      - docs/serving.md
      - docs/publishing.md
      - docs/scaling.md
  - Reference:
      - docs/api.md
      - docs/commands.md
      - docs/inputs.md
      - docs/models.md
      - docs/formats.md
      - docs/limits.md
      - CHANGELOG.md
  - Evidence:
      - docs/method.md
      - docs/results.md
      - docs/paper.md
  - docs/contributing.md
