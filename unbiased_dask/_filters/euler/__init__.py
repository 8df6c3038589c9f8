"""The paper's Euler step and its stable form: the schemes `euler` and `stable`."""
