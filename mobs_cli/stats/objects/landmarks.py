"""Shapes, free of position, size and rotation: generalised Procrustes analysis (Gower 1975)."""

import numpy as np

MOST_ROUNDS, SETTLED = 200, 1e-12


def _turned(shapes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each of the centred shapes, rotated as close to `target` as it gets. A mirror image stays one."""
    left, _, right = np.linalg.svd(shapes.mT @ target)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return shapes @ (left @ right)


def _upright(shape: np.ndarray) -> np.ndarray:
    """Turned so that its own landmarks settle its pose: the farthest on the first axis, and so on."""
    axes, rest = [], shape
    for _ in range(shape.shape[1] - 1):
        farthest = rest[np.linalg.norm(rest, axis=1).round(9).argmax()]
        axes.append(farthest)
        rest = rest - np.outer(rest @ farthest, farthest) / max(farthest @ farthest, 1e-300)
    turn, lengths = np.linalg.qr(np.transpose(axes), mode="complete")
    turn[:, :-1] *= np.where(np.diagonal(lengths) < 0, -1, 1)
    turn[:, -1] *= np.linalg.det(turn)
    return shape @ turn


def aligned_shapes(landmarks: np.ndarray) -> np.ndarray:
    """(samples, landmarks, 2 or 3) in the plane that touches the space of shapes at their mean.

    No sample's landmarks may all coincide.
    """
    shapes = landmarks - landmarks.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=(1, 2), keepdims=True)
    mean = shapes[0]
    for _ in range(MOST_ROUNDS):
        before, mean = mean, _turned(shapes, mean).mean(axis=0)
        mean /= np.linalg.norm(mean)
        if np.abs(mean - before).max() < SETTLED:
            break
    mean = _upright(mean)
    shapes = _turned(shapes, mean)
    # Shapes of size 1 lie on a sphere. Its curve would show as one more, tiny, way for them to vary.
    return shapes + (1 - np.einsum("nld,ld->n", shapes, mean))[:, None, None] * mean
