name: Publish the book
on:
  push:
    branches: [main]
permissions:
  contents: read
  pages: write
  id-token: write
concurrency: pages
jobs:
  publish:
    runs-on: ubuntu-latest
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install ".[book]"
      - name: Fill in the repository's address
        run: |
          sed -i "s|^  url: \"\"|  url: \"$GITHUB_SERVER_URL/$GITHUB_REPOSITORY\"|" _config.yml
      - run: jupyter-book build . -W -n --keep-going
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html
      - id: deploy
        uses: actions/deploy-pages@v5
