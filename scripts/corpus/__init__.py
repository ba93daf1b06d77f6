"""What build_corpus.py and render_midi.py make their audio from."""
