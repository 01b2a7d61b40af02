"""Functions that need a process of their own. `Shell` takes one in place of a command's name:

    output = shell.run(hook.look_up, "imageio", ["JointIO"], nnUNetJoint_hook="0")

The arguments travel as JSON, so a path arrives as a string. The test reads what the function prints or writes.
"""
