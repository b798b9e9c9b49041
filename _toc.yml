format: jb-book
root: book/index
parts:
  - caption: First steps
    chapters:
      - file: book/quickstart
  - caption: The method
    chapters:
      - file: book/portrait
      - file: book/noise-level
      - file: book/marginalising
      - file: book/maximising
      - file: book/derivatives
      - file: book/one-page
      - file: book/simulated-example
      - file: book/reference-frequency
  - caption: Real data
    chapters:
      - file: book/real-observations
      - file: book/templates
      - file: book/smoothing
  - caption: Honest errors
    chapters:
      - file: book/error-bars
      - file: book/robust-errors
      - file: book/coverage
      - file: book/precision
      - file: book/split-test
  - caption: Timing and noise
    chapters:
      - file: book/timing
      - file: book/noise
      - file: book/nanograv
      - file: book/campaign
      - file: book/campaign-noise
  - caption: Pulses that change
    chapters:
      - file: book/changing-pulses
      - file: book/scattering
      - file: book/varying-scattering
      - file: book/bands
  - caption: Your own pulsar
    chapters:
      - file: book/start-to-finish
      - file: book/your-own-data
      - file: book/choosing
      - file: book/report
      - file: book/doubts
  - caption: Reference
    chapters:
      - file: book/command-line
      - file: book/noise-reference
      - file: book/api
        sections:
          - file: book/api/measuring
          - file: book/api/toas
          - file: book/api/templates
          - file: book/api/archives
          - file: book/api/timing
          - file: book/api/figures
          - file: book/api/likelihood
      - file: book/conventions
      - file: book/rules
        sections:
          - file: book/rules/search
          - file: book/rules/templates
          - file: book/rules/robust-errors
          - file: book/rules/adaptive
          - file: book/rules/shapes
          - file: book/rules/scattering
          - file: book/rules/time
      - file: book/performance
      - file: book/equations
      - file: book/misprints
      - file: book/data
      - file: book/glossary
      - file: book/bibliography
      - file: book/contributing
