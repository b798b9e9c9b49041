title: mlanlib
author: the mlanlib developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [_build, ".*", build, dist, "**.ipynb_checkpoints"]

# The one place for the repository's address. The Pages workflow fills it in, and each
# chapter then gets its Binder button.
repository:
  url: ""
  branch: main

execute:
  execute_notebooks: "off" # outputs are stored, and validated by pytest --nbval

parse:
  myst_enable_extensions: [colon_fence, dollarmath]

html:
  home_page_in_navbar: true

sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx.ext.napoleon]
  local_extensions:
    mlan_site: book/_ext
    mlan_links: book/_ext
    mlan_equations: book/_ext
  config:
    autodoc_default_options: { members: true, member-order: bysource }
    autodoc_typehints: none
    copybutton_prompt_text: '>>> |\.\.\. '
    copybutton_prompt_is_regexp: true
    default_role: py:obj
    html_search_scorer: book/_ext/scorer.js
    html_show_sourcelink: false
    html_static_path: [book/_static]
    html_css_files: [book.css]
    myst_heading_anchors: 3
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    napoleon_numpy_docstring: false
    # The IPython lexer stumbles on a shell line that is continued, and then recovers.
    suppress_warnings: [myst.domains, misc.highlighting_failure]
    toc_object_entries_show_parents: hide
