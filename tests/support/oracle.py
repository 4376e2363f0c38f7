"""Plain PyG in one process, on the whole graph's numbering, beside the same steps of an engine on any ranks."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.utils import compute_class_weight
from torch.testing import assert_close
from torch_geometric.nn.conv.hetero_conv import group
from torch_geometric.utils import scatter

from heta_pyg import Engine
from heta_pyg.kernels.hashing import dropout_mask, key_of
from heta_pyg.nn.hgt_layer import HGTLayer
from heta_pyg.tasks.predictions import Predictions

SMALL = {"hidden": 8, "embed_dim": 6, "heads": 2, "batch_size": 10, "fanout": (3, 2), "precision": "fp64"}
SMALL |= {"device": "cpu"}
STEPS = 3


@dataclass
class Trace:
    """Losses and raw gradients of each step, then the tables with their moments and the logits over all neighbors."""

    losses: list = field(default_factory=list)
    gradients: list = field(default_factory=list)
    row_gradients: list = field(default_factory=list)
    tables: dict = field(default_factory=dict)
    logits: dict = field(default_factory=dict)


def first_batches(engine):
    return islice((batch for epoch in range(STEPS) for batch in engine.batches(epoch)), STEPS)


def gradients_of(model):
    return {name: None if p.grad is None else p.grad.cpu().clone() for name, p in model.named_parameters()}


def by_id(ids, rows):
    return dict(zip(map(int, ids), np.array(rows), strict=True))


def trace_engine(data, options):
    trace = Trace()
    with Engine(data, **SMALL | options) as engine:
        for node_type, table in engine.store.tables.items():

            def recording(ids, grad, adam, node_type=node_type, update=table.update):
                trace.row_gradients[-1][node_type] = by_id(ids, grad.cpu().numpy())
                update(ids, grad, adam)

            table.update = recording
        optimizer = torch.optim.Adam(engine.model.parameters(), engine.options.lr)
        for batch in first_batches(engine):
            optimizer.zero_grad()
            trace.losses.append(engine.backward(engine.loss(engine.model(batch), batch)))
            trace.gradients.append(gradients_of(engine.model))
            trace.row_gradients.append({})
            optimizer.step()
            engine.update_tables(batch)
        trace.tables = {node_type: by_id(table.ids, table.state()) for node_type, table in engine.store.tables.items()}
        if engine.pairs is not None:
            trace.logits = by_id(range(engine.task.count), answers_as_numbers(engine.predict(details=True)))
            return trace
        for ids, _, logits in engine.infer(np.arange(engine.task.count)):
            trace.logits |= by_id(ids, logits.cpu().numpy())
    return trace


def answers_as_numbers(found):
    return found.losses if found.values is None else found.values


def sampled_edges(batch):
    """Each layer's sample as PyG's `edge_index`, in the graph's own ids."""
    inputs = [batch.input_ids, *(block.nodes for block in batch.blocks)]
    return [
        {
            r: torch.tensor(np.stack([below[r[0]][e.indices.numpy()], block.nodes[r[2]][e.destinations().numpy()]]))
            for r, e in block.edges.items()
        }
        for below, block in zip(inputs, batch.blocks, strict=False)
    ]


def plain_layer(layer, x, edges):
    if isinstance(layer, HGTLayer):
        names = layer.type_names
        layer.conv.dst_node_types = set(names.values())
        in_order = {name: edges[r] for r, name in layer.relation_names.items() if r in edges}  # HGTConv relies on it.
        out = layer.conv({names[t]: rows for t, rows in x.items()}, in_order)
        return {node_type: out[names[node_type]] for node_type in x}
    out, aggr = {}, layer.agg_all.aggr
    for node_type, rows in x.items():
        outputs = [layer.shard.convs[r]((x[r[0]], rows), index) for r, index in edges.items() if r[2] == node_type]
        out[node_type] = (
            layer.roots[node_type](rows) if node_type in layer.roots else rows.new_zeros(len(rows), layer.width)
        )
        if outputs:
            out[node_type] = out[node_type] + (aggr(outputs) if callable(aggr) else group(outputs, aggr))
    return out


def plain_dropout(rows, rate, key, layer, node_type, name=""):
    keep = dropout_mask(np.arange(len(rows)), rows.shape[1], rate, key_of(*key, "dropout", layer, node_type, name))
    return rows * torch.from_numpy(keep) / (1 - rate)


def plain_layers(model, x, edges, batch):
    for index, layer in enumerate(model.layers):
        x = plain_layer(layer, x, edges[index])
        if index < len(model.layers) - 1:
            x = {node_type: model.activation(rows) for node_type, rows in x.items()}
            if batch:
                x = {t: plain_dropout(rows, model.spec.dropout, batch.blocks[0].key, index, t) for t, rows in x.items()}
    return x


def plain_forward(model, x, edges, batch=None):
    """Logits for all target nodes. With a batch, as in training."""
    return model.head(plain_layers(model, x, edges, batch)[model.spec.target])


def age_codes(ages):
    """The formula, written plainly: hats on a ring of 13 knots over 17 doublings, a mark for 0, and the logarithm."""
    mantissa, exponent = np.frexp(np.asarray(ages, np.float64))
    doublings = exponent - 2 + 2 * mantissa
    apart = ((doublings[:, None] + 1023) * 13 / 17 - np.arange(13) + 6.5) % 13 - 6.5
    codes = np.column_stack([(1 - np.abs(apart)).clip(min=0), 0 * doublings, doublings / 17, 0 * doublings])
    return torch.tensor(np.where((np.asarray(ages) == 0)[:, None], np.eye(16)[13], codes))


def with_ages(model, index, h, own_ages, neighbor_ages):
    terms = model.ages[index]
    for node_type, codes in own_ages.items():
        h[node_type] = h[node_type] + terms.of_nodes[node_type](codes.double())
    for relation, codes in neighbor_ages.items():
        h[relation[2]] = h[relation[2]] + terms.of_neighbors[relation](codes.double())
    return h


def plain_timed_forward(model, x, batch):
    """A node may have several rows, so this is in the sample's own numbering."""
    x = {node_type: rows[batch.input_ids.get(node_type, [])] for node_type, rows in x.items()}
    for index, (layer, block) in enumerate(zip(model.layers, batch.blocks, strict=True)):
        h = plain_layer(layer, x, {r: torch.stack([e.indices, e.destinations()]) for r, e in block.edges.items()})
        x = {node_type: rows[: len(block.nodes.get(node_type, ()))] for node_type, rows in h.items()}
        x = with_ages(model, index, x, block.own_ages, block.neighbor_ages)
        for node_type, ids in block.nodes.items() if index < len(model.layers) - 1 else ():
            keep = dropout_mask(ids, model.spec.hidden, 0.5, key_of(*block.key, "dropout", index, node_type, ""))
            x[node_type] = model.activation(x[node_type]) * torch.from_numpy(keep) * 2
    return model.head(x[model.spec.target])


def plain_timed_answers(engine, data, x):
    """Each case on the whole graph, cut at its time."""
    model, target = engine.model, data[engine.task.target]
    logits = torch.zeros(target.num_nodes, model.spec.outputs).double()
    for now in target.time.unique():
        edges, neighbor_ages, h = {}, {}, x
        for relation, store in data.edge_items():
            (src, dst), ends = store.edge_index, map(data.__getitem__, relation[::2])
            known = [end.time[ids] for end, ids in zip(ends, (src, dst), strict=True) if "time" in end]
            times = torch.stack([*known, store.time] if "time" in store else known).amax(0)
            edges[relation] = store.edge_index[:, times <= now]
            rows, count = edges[relation][1], data[relation[2]].num_nodes
            neighbor_ages[relation] = scatter(age_codes(now - times[times <= now]), rows, 0, count, "mean")
            neighbor_ages[relation][:, -1] = rows.bincount(minlength=count).log1p()
        own_ages = {t: age_codes((now - store.time).clamp(min=0)) for t, store in data.node_items() if "time" in store}
        for index, (layer, used) in enumerate(zip(model.layers, engine.plan.layers, strict=True)):
            h = plain_layer(layer, h, {r: edges[r] for r in used})
            h = with_ages(model, index, h, own_ages, {r: neighbor_ages[r] for r in used})
            h = {t: model.activation(rows) for t, rows in h.items()} if index < len(model.layers) - 1 else h
        logits[target.time == now] = model.head(h[engine.task.target])[target.time == now]
    return logits


def plain_vectors(engine, x, edges, batch=None):
    model, head, vectors = engine.model, engine.model.pair_head, {}
    h = plain_layers(model, x, edges, batch) if engine.options.fanout else None
    for t in engine.task.roots:
        nodes = engine.graph.schema.nodes[t]
        rows = x[t][:, nodes.width :] if nodes.has_learned_rows else 0
        rows = rows + (x[t][:, : nodes.width] @ head.of_features[t].weight.T if nodes.width else 0)
        rows = rows + (head.gate * model.head(h[t]) if h else 0)
        if batch and batch.pairs.negatives:
            rows = plain_dropout(rows, model.spec.dropout, batch.blocks[0].key, len(batch.blocks) - 1, t, "vector")
        vectors[t] = rows
    return vectors


def plain_decoder(engine, u, number, v):
    """For a vector or a matrix at either end."""
    decoder, name = engine.model.pair_head.decoder, engine.options.decoder
    if name is None:
        both = torch.cat([u, v, u * v])
        return decoder.direct(both) + decoder.second((decoder.first(both) + decoder.of_relation[number]).relu())
    if name == "complex":
        u, w, v = (torch.complex(*rows.chunk(2, -1)) for rows in (u, decoder.weight[number], v))
        return (u * w * v.conj()).sum(-1).real
    if name == "cosine":
        return F.cosine_similarity(u, v, dim=-1, eps=1e-12) / 0.15
    return (u * v * (decoder.weight[number] if name == "distmult" else 1)).sum(-1)


def plain_pair_outputs(engine, vectors, cases, batch=None):
    pairs = engine.task.labels.pairs
    masks = {end: torch.ones(len(pairs), engine.options.embed_dim).double() for end in ("src", "dst")}
    if batch and not batch.pairs.negatives:
        key, layer = batch.blocks[0].key, len(batch.blocks) - 1
        masks = {
            end: plain_dropout(ones, engine.options.dropout, key, layer, end, "pair") for end, ones in masks.items()
        }
    outputs = []
    for case, (src, number, dst) in zip(cases, pairs.triples[cases].tolist(), strict=True):
        u, v = vectors[pairs.relations[number][0]][src], vectors[pairs.relations[number][2]][dst]
        outputs.append(plain_decoder(engine, u * masks["src"][case], number, v * masks["dst"][case]))
    return torch.stack(outputs)


def plain_pair_loss(engine, data, options, vectors, batch):
    pairs, outputs = engine.task.labels.pairs, plain_pair_outputs(engine, vectors, batch.seeds, batch)
    if engine.task.name != "links":
        return plain_loss(data[pairs.relations[0]], options, outputs, batch.seeds)
    losses = []
    for (src, number, dst), true in zip(pairs.triples[batch.seeds].tolist(), outputs, strict=True):
        (u, src_type), (v, dst_type) = ((vectors[t], t) for t in pairs.relations[number][::2])
        tails = [node for node in batch.pairs.negatives[dst_type] if node != dst]
        heads = [node for node in batch.pairs.negatives[src_type] if node != src]
        for false in (plain_decoder(engine, u[src], number, v[tails]), plain_decoder(engine, u[heads], number, v[dst])):
            losses.append(torch.cat([true[None], false]).logsumexp(0) - true)
    return torch.stack(losses).mean()


def plain_pair_answers(engine, x, whole):
    """Each case on the graph without the links that share its fold."""
    task, pairs = engine.task, engine.task.labels.pairs
    views, outputs = engine.pairs._views(np.arange(task.count)), {}

    def link(relation, src, dst):
        return task.cases.families.get(relation), frozenset([(relation[0], src), (relation[2], dst)])

    for view in set(views):
        cases = np.flatnonzero(views == view)
        hidden = {link(pairs.relations[number], src, dst) for src, number, dst in pairs.triples[cases].tolist()}
        edges = {r: e[:, [link(r, *ends) not in hidden for ends in e.T.tolist()]] for r, e in whole.items()}
        vectors = plain_vectors(engine, x, [{r: edges[r] for r in layer} for layer in engine.plan.layers])
        outputs |= zip(cases, plain_pair_outputs(engine, vectors, cases), strict=True)
    outputs = torch.stack([outputs[case] for case in range(task.count)]).view(task.count, -1)
    return answers_as_numbers(Predictions(None, **task.answer(outputs, np.arange(task.count), details=True)))


def plain_loss(store, options, outputs, seeds):
    """A batch's mean loss, from the user's own `y`."""
    y = store.y.double().squeeze(1) if store.y.shape[1:] == (1,) else store.y.double()
    training = y[store.train_mask & ~y.view(len(y), -1).isnan().any(1)]
    if y.ndim == 2:
        weights = (1 - training).sum(0) / training.sum(0) if options.get("balance") else None
        return F.binary_cross_entropy_with_logits(outputs, y[seeds], pos_weight=weights)
    if training.frac().any():
        scaled = (y[seeds] - training.mean()) / training.std(correction=0)
        return (F.l1_loss if options.get("metric") == "mae" else F.mse_loss)(outputs[:, 0], scaled)
    weights = None
    if options.get("balance"):
        weights = torch.tensor(compute_class_weight("balanced", classes=np.arange(4), y=training.long().numpy()))
    return F.cross_entropy(outputs, y[seeds].long(), weights, reduction="sum") / len(seeds)


def trace_plain(data, options, forward=plain_forward):
    """The engine gives the initial weights and the sample. PyG's convs and torch's optimizers do the rest."""
    trace = Trace()
    with Engine(data, **SMALL | options) as engine:
        graph, model, dense = engine.graph, engine.model, engine.options.dense_adam
        tables = {
            node_type: torch.nn.Embedding.from_pretrained(
                torch.tensor(table.slow[:, : table.width]), freeze=False, sparse=not dense
            )
            for node_type, table in engine.store.tables.items()
        }
        kind = torch.optim.Adam if dense else torch.optim.SparseAdam
        table_optimizers = {
            node_type: kind(table.parameters(), engine.options.lr) for node_type, table in tables.items()
        }
        optimizers = [torch.optim.Adam(model.parameters(), engine.options.lr), *table_optimizers.values()]

        def inputs(read):
            widths = {t: nodes.input_width(engine.options.embed_dim) for t, nodes in graph.schema.nodes.items()}
            x = {t: torch.zeros(graph.schema.nodes[t].count, width).double() for t, width in widths.items()}
            for node_type, matrix in graph.features.items():
                x[node_type][:, : matrix.shape[1]] = torch.tensor(matrix)
            for t, table in tables.items():
                learned = torch.zeros_like(table.weight).index_copy(0, read[t], table(read[t]))
                x[t] = torch.cat([x[t][:, : -table.embedding_dim], learned], dim=1)
            return x

        for batch in first_batches(engine):
            for optimizer in optimizers:
                optimizer.zero_grad()
            read = {node_type: torch.tensor(ids).unique() for node_type, ids in batch.input_ids.items()}
            x = inputs(read)
            if model.spec.is_timed:
                loss = plain_loss(data[model.spec.target], options, plain_timed_forward(model, x, batch), batch.seeds)
            elif batch.pairs is None:
                outputs = forward(model, x, sampled_edges(batch), batch)[batch.seeds]
                loss = plain_loss(data[model.spec.target], options, outputs, batch.seeds)
            else:
                vectors = plain_vectors(engine, x, sampled_edges(batch), batch)
                loss = plain_pair_loss(engine, data, options, vectors, batch)
            (loss + sum(0 * x[node_type].sum() for node_type in tables)).backward()
            trace.losses.append(loss.item())
            trace.gradients.append(gradients_of(model))
            grads = {t: table.weight.grad.to_dense()[read[t]].numpy() for t, table in tables.items()}
            trace.row_gradients.append({node_type: by_id(read[node_type], grads[node_type]) for node_type in tables})
            for optimizer in optimizers:
                optimizer.step()

        for node_type, table in tables.items():
            state = table_optimizers[node_type].state[table.weight]
            rows = torch.cat([table.weight.detach(), state["exp_avg"], state["exp_avg_sq"]], dim=1)
            trace.tables[node_type] = by_id(range(len(rows)), rows.numpy())
        lists = {relation: graph.csc(relation) for relation in graph.schema.edges}
        whole = {r: torch.tensor(np.stack([csc.indices, csc.destinations()])) for r, csc in lists.items()}
        with torch.no_grad():
            x = inputs({node_type: torch.arange(table.num_embeddings) for node_type, table in tables.items()})
            model.eval()
            if model.spec.is_timed:
                logits = plain_timed_answers(engine, data, x)
            elif engine.pairs is None:
                logits = forward(model, x, [{r: whole[r] for r in layer} for layer in engine.plan.layers])
            else:
                logits = plain_pair_answers(engine, x, whole)
        trace.logits = by_id(range(len(logits)), logits.numpy())
    return trace


def _assert_same_rows(expected, by_rank, what, tolerance):
    """Each row is on some rank, no other is, and every copy is right."""
    assert set().union(*by_rank) == set(expected), what
    for rows in by_rank:
        actual, wanted = np.array(list(rows.values())), np.array([expected[node] for node in rows])
        np.testing.assert_allclose(actual, wanted, rtol=tolerance, atol=tolerance, err_msg=what)


def assert_same(expected, traces, case, tolerance=1e-9):
    for trace in traces:
        np.testing.assert_allclose(trace.losses, expected.losses, rtol=tolerance, err_msg=case)
        for actual, wanted in zip(trace.gradients, expected.gradients, strict=True):
            for name, grad in wanted.items():
                if grad is None or actual[name] is None:  # PyG reaches some weights only with a zero.
                    assert not any(one is not None and one.any() for one in (grad, actual[name])), f"{case}: {name}"
                else:
                    assert_close(actual[name], grad, rtol=tolerance, atol=tolerance, msg=f"{case}: {name}")
    for step, wanted in enumerate(expected.row_gradients):
        for node_type, rows in wanted.items():
            held = [trace.row_gradients[step].get(node_type, {}) for trace in traces]
            _assert_same_rows(rows, held, f"{case}: gradient of {node_type}", tolerance)
    # Adam divides by a gradient's own size, which magnifies the rounding of those near zero.
    for node_type, rows in expected.tables.items():
        held = [trace.tables.get(node_type, {}) for trace in traces]
        _assert_same_rows(rows, held, f"{case}: table {node_type}", 100 * tolerance)
    of_logits = 1e-5 if "time" in case else 100 * tolerance  # The codes of ages are float32.
    _assert_same_rows(expected.logits, [trace.logits for trace in traces], f"{case}: logits", of_logits)
